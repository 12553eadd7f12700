"""What is read from a fit: points, maps, covariances, block kriging and conditional simulation."""
