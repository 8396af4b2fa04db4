"""Learning while regulating: when the learner looks, and what is done about what it finds."""
