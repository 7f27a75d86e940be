"""From X, y and covariates to validated curves, and their coefficients."""
