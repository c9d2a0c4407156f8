// Random matrices. Each entry depends on the seed and its place alone, and so not on the threads,
// the processes or the instruction set.
#pragma once

#include <cstdint>

#include "lrpd/rows/panel.hpp"

namespace lrpd {

// Independent numbers of mean 0 and variance 1.
struct Draws {
  std::uint64_t seed = 0;
  bool normal = false;  // else uniform, which is quicker

  bool operator==(const Draws& other) const { return seed == other.seed && normal == other.normal; }
};

// Writes these rows of a matrix with `cols` columns to the contiguous rows of `out`, and leaves
// anything between them.
void fill_rows(Draws draws, Rows range, Index cols, Output out);

}  // namespace lrpd
