"""llama-swap's monitoring routes, in its shapes, for the tools that were built around it."""
