"""The `swapyard` command."""
