"""Links to a plant, one per module, behind the interface in `drivers.link`."""
