"""Ways to solve the kriging equations, behind the protocols in `base`."""
