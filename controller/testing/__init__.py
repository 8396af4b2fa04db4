"""What lies behind the pytest fixture `rig`."""
