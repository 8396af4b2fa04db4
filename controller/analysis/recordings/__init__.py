"""Reading recorded inputs and outputs from the files that people have."""

from controller.analysis.recordings.formats import read_recording
from controller.analysis.recordings.recording import Recording

__all__ = ["Recording", "read_recording"]
