"""Taking a gain to python-control, MATLAB or C, and bringing a controller in from the first two."""

from controller.analysis.export.python_control import from_control, to_control, to_frd

__all__ = ["from_control", "to_control", "to_frd"]
