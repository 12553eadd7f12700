"""Model selection and cross-validation, for one variable or several."""
