"""Software plants and the server that plays them."""
