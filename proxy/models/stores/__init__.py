"""The models that lie in folders, and in other programs' stores. Nothing here writes to them."""
