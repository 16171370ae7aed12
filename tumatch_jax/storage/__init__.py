"""Our own file format."""
