// QR of a tall matrix.
#pragma once

#include "lrpd/sweep/sweep.hpp"

namespace lrpd {

// x = Q T for a d × p x of any rank, p ≤ d, in O(d p²). Writes the orthonormal Q (d × p) and the
// upper triangular T (p × p, diagonal ≥ 0), both row-major. Returns false if x is not finite.
bool tall_qr(const Tall& x, double* q, double* t, const Communicator& comm);

}  // namespace lrpd
