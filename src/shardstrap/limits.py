"""Sizes well above real use. Past one of them we refuse at once, before allocating."""

MAX_DRAWS = 1_000_000
MAX_WORKERS = 100_000
MAX_GRID_POINTS = 10_000
