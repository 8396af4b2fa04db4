"""The browser page, and the small server that stands between it and a daemon's control socket."""
