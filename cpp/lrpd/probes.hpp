// Random columns, for finding out what an operator does.
#pragma once

#include <cstdint>

#include "lrpd/tiles/simd.hpp"

namespace lrpd {

// Writes `count` independent uniform numbers of mean 0 and variance 1. Each depends on the seed
// and its position alone, and so not on the threads or the instruction set.
void fill_probes(std::uint64_t seed, Index count, double* out);

}  // namespace lrpd
