"""Telling whether the sensors and actuators still work, whatever gain is running."""
