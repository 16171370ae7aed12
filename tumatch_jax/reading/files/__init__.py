"""Opening a file: each format becomes a grid of cells with row numbers."""
