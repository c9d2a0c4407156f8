// Random columns, for finding out what an operator does.
#pragma once

#include <cstdint>

#include "lrpd/parallel.hpp"
#include "lrpd/tiles/block.hpp"

namespace lrpd {

// Writes `count` independent uniform numbers of mean 0 and variance 1. Each depends on the seed
// and its position alone, and so not on the threads or the instruction set.
void fill_probes(std::uint64_t seed, Index count, double* out);

// Those rows of a row-major matrix of them with `cols` columns, on the calling thread.
void fill_probe_rows(std::uint64_t seed, Rows range, Index cols, Target out);

}  // namespace lrpd
