"""Exact removal of additive effects and absorbed terms."""
