"""One fit, from its settings to its covariance and notices."""
