"""The loop, its supervisor, the learner process and the control socket."""
