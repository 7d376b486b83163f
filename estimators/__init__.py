"""Gradient estimators, step rules, projections and step kernels."""
