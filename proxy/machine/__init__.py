"""This machine: its devices, its operating system, its disks and swapyard's own folders."""
