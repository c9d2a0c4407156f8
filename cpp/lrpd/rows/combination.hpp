// Combinations of a few long rows, which is how callers hold their samples.
#pragma once

#include "lrpd/rows/panel.hpp"

namespace lrpd {

// out (+)= weights · rows, for float64 weights, m × k, and rows, k × d. `out` is row-major.
void combine_long_rows(const Panel& weights, const Panel& rows, double* out, bool accumulate);

// centres + offsets and centres − offsets, for float64 with contiguous rows.
void mirror_long_rows(const Panel& centres, const Panel& offsets, double* ahead, double* behind);

}  // namespace lrpd
