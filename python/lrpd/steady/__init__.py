"""Steady states of Riccati equations, each kind by the method that suits it."""
