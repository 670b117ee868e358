"""The methods, each with its options, statistic, reducer and plots."""
