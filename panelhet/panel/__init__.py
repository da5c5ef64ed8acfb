"""A data frame and a formula, or arrays, become a `Panel`."""
