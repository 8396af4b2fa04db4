"""From a model of the whole working range to a gain that is scheduled on the level."""
