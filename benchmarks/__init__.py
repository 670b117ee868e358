"""Speed benchmarks and Monte Carlo studies. Not part of the test suite."""
