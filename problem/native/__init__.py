"""Kernels: functions that run as cached machine code which can be unloaded, or as checked Python."""
