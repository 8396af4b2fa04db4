"""Nonlinear rigs of the kinds that people build. Their numbers are typical, and not those of a product."""

from sim_plant.rigs import mechanical, thermal
from sim_plant.rigs.rig import SimRig, Simulation, Span, StartPid

RIGS = {name: rig for name, rig in (vars(thermal) | vars(mechanical)).items() if isinstance(rig, SimRig)}

__all__ = ["RIGS", "SimRig", "Simulation", "Span", "StartPid"]
