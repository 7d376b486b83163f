"""Precise solvers for a problem whose data is held fixed."""
