"""Bias corrections of an estimate."""
