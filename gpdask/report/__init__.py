"""One page that tells whether a map can be trusted."""
