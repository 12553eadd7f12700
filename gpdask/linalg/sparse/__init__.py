"""The Cholesky factor of a sparse matrix: compiled subtrees below, and tiles at the top."""
