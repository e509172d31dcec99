"""What swapyard knows of each kind of engine. It does no I/O."""
