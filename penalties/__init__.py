"""Penalty terms and schedules, and the solvers for frozen problems."""
