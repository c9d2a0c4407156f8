// Exact solutions of Ẋ = a X + X aᵀ + q − X s X, for small constant matrices.
//
// The exponential of the Hamiltonian matrix gives the flow over a short time, and doubling
// (Anderson 1978) extends that to any time in O(m³ log h). The flow has the form of a Kalman
// filter's step, so it keeps a solution semi-definite.
#pragma once

#include <tuple>

#include "lrpd/small/matrix.hpp"

namespace lrpd {

// F, G and W of the map X ↦ W + F (X⁻¹ + G)⁻¹ Fᵀ. G and W are semi-definite.
using Flow = std::tuple<Small, Small, Small>;

// exp(matrix). See `short_flow` for `rotated`.
Small exponential(const Small& matrix, bool rotated);

// h times a bound on the fastest rate of the equation.
double riccati_stiffness(const Small& a, const Small& q, const Small& s, double h);

// h times the Hamiltonian matrix, and the unit of variance that equilibrates its blocks.
std::pair<Small, double> hamiltonian(const Small& a, const Small& q, const Small& s, double h);

// The flow over h / 2ⁿ, and the n that makes that time short. On a basis that is `rotated`, an
// entry far below the others means nothing, and need not be accurate.
std::pair<Flow, int> short_flow(const Small& a, const Small& q, const Small& s, double h,
                                bool rotated);

// The map composed with itself.
Flow doubled(const Flow& flow);

// The map in the original coordinates, if this one is for the states divided by `scale`.
Flow unscaled(const Flow& flow, const Vector& scale);

// X after 2ⁿ applications of a flow, which may be that of the states divided by `scale`.
Small repeated_flow(Flow flow, Small x, int doublings, const std::optional<Vector>& scale);

// X + exact − computed, damped where X is so far below `computed` that this would swamp it. The
// eigenvalues of `computed` count as at least a rounding error of `least_scale`.
Small defect_corrected(const Small& x, const Small& computed, const Small& exact,
                       double least_scale);

}  // namespace lrpd
