"""Least squares with factors: the objective, its solvers, and the number of factors."""
