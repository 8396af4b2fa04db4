"""The one owner of the state, the gain, its fallback and the setpoint: a state machine with no I/O."""
