// Passes that take the entries of an array one at a time.
#pragma once

#include <algorithm>
#include <limits>

#include "lrpd/rows/communicator.hpp"
#include "lrpd/rows/panel.hpp"

namespace lrpd {

// The range of some numbers. Both ends are NaN if any of them is not finite.
struct Extent {
  double least = std::numeric_limits<double>::infinity();
  double most = -std::numeric_limits<double>::infinity();
};

Extent extent(Panel panel, const Communicator& comm);

// The largest absolute entry, or NaN if any entry is not finite.
inline double max_abs(const Panel& panel, const Communicator& comm) {
  const Extent range = extent(panel, comm);
  return std::max(-range.least, range.most) + 0.0;  // never −0
}

// out = column, where `out` is contiguous.
Extent copy_column(const Panel& column, double* out, const Communicator& comm);

struct Inverted {
  Extent range;   // of the values
  double logdet;  // right if they are positive, normal numbers
};

// out = 1 / values, for `count` of each. The two may be one array.
Inverted invert_diagonal(const double* values, Index count, double* out, const Communicator& comm);

}  // namespace lrpd
