// The one matrix product behind every tall operation.
//
// A general BLAS product packs its operands first, which costs more than the arithmetic when one
// dimension is about ten. These tiles read the tall operand where it lies.
//
// Ten columns would fill two vectors of eight lanes badly. A narrow right operand is therefore
// folded: a group of its rows is interleaved into one, such as four rows of ten into five full
// vectors, and the neighbouring lanes of the result are added at the end.
#pragma once

#include "lrpd/simd/prefetch.hpp"
#include "lrpd/tiles/block.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

struct ProductOptions {
  const double* weights = nullptr;  // one per row of the result, or null
  bool accumulate = false;          // add to the result instead of replacing it
  bool lower = false;               // without weights: entries above the diagonal may be skipped
  Index group = 1;                  // as b was folded; above 1, the rows of a must be contiguous
};

// out (+)= diag(weights) · a · b.  a: m × k, any strides.  b: k × n, contiguous rows.
void multiply(Block a, Block b, Target out, ProductOptions options, Prefetcher& prefetcher);

// The group that makes the product of m × k by k × n cheapest, folding included.
Index best_group(Index m, Index k, Index n);

// Space for a k × n matrix, folded by any group that `best_group` may choose.
Scratch folding_space(Index k, Index n);

// Interleaves each `group` rows of b, which are read as whole vectors. A group of 1 gives b itself.
Block fold(Block b, Index group, Scratch& space, Prefetcher* prefetcher = nullptr);

}  // namespace LRPD_WIDTH
}  // namespace lrpd
