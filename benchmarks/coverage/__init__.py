"""Monte Carlo studies: `make coverage`."""
