"""The kriging estimator and what it is made of."""
