"""Which scheduler runs the work, how much memory it has, and how big a tile should be."""
