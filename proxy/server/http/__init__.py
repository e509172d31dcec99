"""HTTP itself: the server, keys, origins, bodies and the shapes of errors."""
