"""Simulated panels, and a Monte Carlo runner for any design and estimators."""

from panelhet.simulation.design import Design
from panelhet.simulation.replication import Estimate
from panelhet.simulation.results import Simulation
from panelhet.simulation.runner import simulate

__all__ = ["Design", "Estimate", "Simulation", "simulate"]
