"""Reading recorded inputs and outputs from the files that people have.

`formats` opens any file as a `Table`. `recording` and `profile` take their channels from that.
"""

from controller.analysis.recordings.recording import Recording, read_recording

__all__ = ["Recording", "read_recording"]
