"""Taking a gain to python-control, MATLAB or C, and bringing a controller in from the first two."""
