"""Model files: their headers, their sizes and the folders that they lie in. Every call blocks."""
