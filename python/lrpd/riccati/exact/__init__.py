"""The exact solution of a Riccati equation, applied to vectors and never stored.

zᵀP(T)z is the least cost of the dual control problem, which starts from λ = z at the time T and
runs back to the start. So P(T)z is half the gradient of that cost.
"""
