"""The language of formulas and filters: parsed into trees, never run as Python."""
