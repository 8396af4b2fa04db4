"""Nonlinear rigs of the kinds that people build, by name, and their simulation."""

from sim_plant.rigs.rig import SimRig, Simulation, Span, StartPid
from sim_plant.rigs.table import RIGS

__all__ = ["RIGS", "SimRig", "Simulation", "Span", "StartPid"]
