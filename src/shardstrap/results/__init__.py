"""The result type and its stored format."""
