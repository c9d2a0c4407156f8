"""Differential Riccati equations in low-rank plus diagonal form.

`driver` runs the time loop of `stepping` with one of two steppers, `euler` or `galerkin`. The
latter enlarges its basis in `augmentation` (with `resolvent` if A is stiff), projects the equation
in `projection` or `whitened`, and solves the small equation in `dense`. `adapt` chooses its rank.
`accuracy` compares the result with the exact solution, which `dual` and `extrapolation` apply to
vectors.
"""
