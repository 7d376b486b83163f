"""Tuning a plant from noisy measurements."""
