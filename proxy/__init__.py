"""Everything that touches the world: sockets, processes and disk."""
