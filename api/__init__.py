"""A streaming constrained stochastic optimizer."""
