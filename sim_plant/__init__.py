"""Software plants and the server that plays them. `serve_function` is public; the rest may change."""

from sim_plant.zmq_transport import serve_function

__all__ = ["serve_function"]
