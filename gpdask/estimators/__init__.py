"""The kriging estimators that users call, on one base."""
