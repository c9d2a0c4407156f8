// The Riccati equation of a diagonal matrix, which is one scalar equation for each entry.
#pragma once

#include "lrpd/rows/panel.hpp"

namespace lrpd {

// out = x(h), where ẋ = q + 2 a x − s x², in closed form.
//
//   x, a, q, s  d × 1, float64; a stride of zero repeats one number. x, q and s are ≥ 0
//   out         d
//
// Returns whether the result is finite.
bool advance_scalar_riccati(const Panel& x, const Panel& a, const Panel& q, const Panel& s,
                            double h, double* out);

}  // namespace lrpd
