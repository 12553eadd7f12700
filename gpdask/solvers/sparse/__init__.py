"""Exact kriging for kernels that end at a range, by a factor that skips the tiles of zeros."""
