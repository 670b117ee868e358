"""Compiled loops over arrays. No I/O, and no imports from the rest of the project."""
