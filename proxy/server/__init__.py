"""What clients talk to: HTTP itself, the routes and the dashboard."""
