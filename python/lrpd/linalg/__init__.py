"""Tall matrices, which the kernels evaluate, and small ones, which NumPy does."""
