"""Timings for the manual. Not part of the tests: run ``python -m tests.benchmarks``."""
