"""Sources, text dialects, filters and formulas."""
