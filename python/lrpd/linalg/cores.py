"""The small algebra of the algorithms, which `_kernels/_baseline.pyi` describes."""

from __future__ import annotations

from .._kernels import kernels
from ..processes.agreement import shared

remainder_mix = shared(kernels.remainder_mix)
widened_mix = shared(kernels.widened_mix)
cancellation = shared(kernels.cancellation)
isotropic_truncation = shared(kernels.isotropic_truncation)
exponential_retraction = shared(kernels.exponential_retraction)
conditioned_core = shared(kernels.conditioned_core)
shrunk_core = shared(kernels.shrunk_core)
ranked_directions = shared(kernels.ranked_directions)
solve_block_tridiagonal = shared(kernels.solve_block_tridiagonal)
posterior_ratios = shared(kernels.posterior_ratios)
ratio_of_means = shared(kernels.ratio_of_means)
exponential = shared(kernels.exponential)
riccati_stiffness = shared(kernels.riccati_stiffness)
hamiltonian = shared(kernels.hamiltonian)
short_flow = shared(kernels.short_flow)
doubled = shared(kernels.doubled)
unscaled = shared(kernels.unscaled)
repeated_flow = shared(kernels.repeated_flow)
defect_corrected = shared(kernels.defect_corrected)
