"""Exact Euclidean projections."""
