"""Dense, noisy readings merged into cell means, which another solver then kriges."""
