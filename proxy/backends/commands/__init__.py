"""Reading a command, whatever engine it runs: its words, its wrappers and its container."""
