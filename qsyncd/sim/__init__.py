"""The daemon's engine in virtual time, against modelled oscillators, networks and servers."""

from qsyncd.sim.catalog import load_scenario
from qsyncd.sim.scenario import Scenario
from qsyncd.sim.score import Row, Summary
from qsyncd.sim.simulation import Simulation, simulate

__all__ = ["Row", "Scenario", "Simulation", "Summary", "load_scenario", "simulate"]
