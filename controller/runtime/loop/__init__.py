"""The real-time process. It touches no disk, takes no lock and collects no garbage."""
