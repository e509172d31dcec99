"""The routes, by audience. `routes.py` lists them all."""
