"""Solvers of algebraic Riccati equations. `driver.select_solvers` says which one runs when."""
