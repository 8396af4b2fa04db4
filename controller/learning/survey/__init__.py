"""Learning a whole working range: what to try next, the model that the data support, and its gain."""
