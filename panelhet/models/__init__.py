"""The statsmodels classes, an estimator a file, and their comparison."""
