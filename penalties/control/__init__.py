"""Continuous-time optimal control by the adaptive-precision method."""
