"""Least squares with factors where cells are missing, or have weights of their own."""
