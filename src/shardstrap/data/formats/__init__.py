"""One reader for each family of file formats, and for frames in memory."""
