// The pass over the blocks of a block-diagonal matrix, and the arithmetic of one block.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <type_traits>
#include <utility>
#include <vector>

#include "lrpd/blocks/blocks.hpp"
#include "lrpd/rows/parallel.hpp"

namespace lrpd {

// A thread's work space, and what it has found so far.
struct BlockTally {
  std::vector<double> work;
  double sum = 0.0;
  double least = std::numeric_limits<double>::infinity(), most = -least;
  Index cursor = -1;
  double product = 1.0;

  // Adds its logarithm to the sum, by a product for as long as that stays in range.
  void add_log(double factor) {
    if (!(factor > 1e-100 && factor < 1e100)) {
      sum += factor > 0.0 ? std::log(factor) : std::nan("");
    } else if (product *= factor; !(product > 1e-100 && product < 1e100)) {
      settle();
    }
  }

  void settle() { sum += std::log(std::exchange(product, 1.0)); }
};

template <class Size, class Step>
struct BlockWorker {
  Size size;
  const Step* step;
  BlockTally tally;

  void run(Rows range) {
    for (Index n = range.begin; n < range.end; ++n) (*step)(size, n, tally);
    tally.settle();
  }

  void merge(const BlockWorker& other) {
    tally.sum += other.tally.sum;
    tally.least = std::min(tally.least, other.tally.least);
    tally.most = std::max(tally.most, other.tally.most);
  }
};

// Calls step(b, n, tally) for each block n, with room for five blocks in `tally.work`. The sizes
// that agents have in one or two dimensions come as constants, so that their loops unroll.
template <class Step>
BlockTally each_block(BlockShape shape, Index work_per_entry, const Step& step) {
  const Index area = shape.size * shape.size;
  const auto run = [&](auto size) {
    return reduce_rows(shape.count, 8 * area * work_per_entry,
                       [&] {
                         BlockWorker<decltype(size), Step> worker{size, &step, {}};
                         worker.tally.work.resize(5 * area + 2 * kCacheLine);
                         return worker;
                       })
        .tally;
  };
  if (shape.size == 2) return run(std::integral_constant<Index, 2>{});
  if (shape.size == 4) return run(std::integral_constant<Index, 4>{});
  return run(shape.size);
}

// Room for `Count` rows of a block. Where b is a constant, they can live in registers.
template <Index Count, class Size>
auto scratch_rows(Size, BlockTally& tally) {
  if constexpr (std::is_integral_v<Size>) {
    return tally.work.data();
  } else {
    return std::array<double, Count * Size::value>{};
  }
}

template <class Size>
inline void multiply_block(Size b, const double* __restrict left, const double* __restrict right,
                           double* __restrict out) {
  for (Index i = 0; i < b; ++i) {
    for (Index j = 0; j < b; ++j) out[i * b + j] = left[i * b] * right[j];
    for (Index k = 1; k < b; ++k) {
      for (Index j = 0; j < b; ++j) out[i * b + j] += left[i * b + k] * right[k * b + j];
    }
  }
}

template <class Size>
inline void set_identity(Size b, double* out) {
  for (Index i = 0; i < b * b; ++i) out[i] = 0.0;
  for (Index i = 0; i < b; ++i) out[i * b + i] = 1.0;
}

}  // namespace lrpd
