"""Numba functions compiled to cached machine code that can be unloaded."""
