"""From draws to standard errors, bands and p-values."""
