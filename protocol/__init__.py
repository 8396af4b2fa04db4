"""What crosses a wire or lands on disk. Imports nothing else of etaloop."""
