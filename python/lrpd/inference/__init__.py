"""Gaussian variational inference.

`fit` is the interface, and `controller` runs a fit and decides when it stops. One step of the
default method is in `natural_gradient`, and the paper's method is in `stein`.
"""
