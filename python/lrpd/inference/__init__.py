"""Gaussian variational inference."""
