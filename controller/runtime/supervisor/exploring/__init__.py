"""The supervisor's side of the learner process, and the experiments that feed it."""
