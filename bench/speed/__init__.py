"""Kernels and steps, beside the same mathematics in NumPy, JAX and PyTorch."""
