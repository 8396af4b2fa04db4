"""The daemon's main process: modes, the control socket, the log and telemetry."""
