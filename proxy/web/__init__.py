"""The HTTP server: routes, keys and errors."""
