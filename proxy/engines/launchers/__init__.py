"""How a process runs: on this machine or on Ray, with its port and its watchdog."""
