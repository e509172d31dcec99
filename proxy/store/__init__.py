"""What outlasts a restart, in SQLite."""
