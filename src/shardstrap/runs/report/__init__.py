"""The HTML report and the two summaries."""
