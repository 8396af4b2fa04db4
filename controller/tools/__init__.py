"""What `init`, `demo` and `bench` do."""
