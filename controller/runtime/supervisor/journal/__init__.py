"""Where everything that happens is told: the log, the telemetry and the console."""
