"""Covariances and checks, written once against `Estimate`."""
