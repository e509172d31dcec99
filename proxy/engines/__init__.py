"""Starting, watching and stopping engines. Knows nothing of routes."""
