"""Running a command at each login, by the service manager that this system has."""
