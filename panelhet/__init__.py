"""Linear panel regressions with two-way unobserved heterogeneity."""

__version__ = "0.1.0"
