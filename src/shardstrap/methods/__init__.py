"""The methods, each with its options, analysis, statistic, tables, result and plots."""
