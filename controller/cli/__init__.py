"""One thin module per command. Heavy imports stay inside the commands, so `ctl` starts fast."""
