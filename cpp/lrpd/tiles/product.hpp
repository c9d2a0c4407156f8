// The one matrix product behind every tall operation.
//
// A general BLAS product packs its operands first, which costs more than the arithmetic when one
// dimension is about ten. These tiles read both operands where they lie.
#pragma once

#include "lrpd/tiles/block.hpp"
#include "lrpd/tiles/prefetch.hpp"

namespace lrpd {

struct ProductOptions {
  const double* weights = nullptr;  // one per row of the result, or null
  bool accumulate = false;          // add to the result instead of replacing it
  bool upper = false;               // entries below the diagonal may be skipped
};

// out (+)= diag(weights) · a · b.  a: m × k, any strides.  b: k × n, contiguous rows.
void multiply(Block a, Block b, Target out, ProductOptions options, Prefetcher& prefetcher);

}  // namespace lrpd
