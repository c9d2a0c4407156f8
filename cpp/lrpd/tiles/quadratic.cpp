#include "lrpd/tiles/quadratic.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {
namespace {

// Two vectors of sums and one of totals for each row fill three quarters of the registers.
constexpr int kQuadraticRows = kRegisters / 4;

// totals[i] += (x[i] · the strip of `upper` from column `left`) ∘ x[i]
template <int Height, int Vectors>
__attribute__((always_inline)) inline void add_strip(Block x, Block upper, Index left, Index top,
                                                     Vec* totals, Cursor& ahead) {
  Vec sums[Height][Vectors] = {};
  const Index bottom = std::min(x.cols, left + Vectors * kLanes);
  const double* right = upper.row(top) + left;
  for (Index k = top; k < bottom; ++k, right += upper.row_stride) {
    ahead.step();
#pragma GCC unroll 8
    for (int i = 0; i < Height; ++i) {
      const double entry = x.row(i)[k];
      for (int j = 0; j < Vectors; ++j) sums[i][j] += entry * load(right + j * kLanes);
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < Height; ++i) {
    for (int j = 0; j < Vectors; ++j) {
      const Index col = left + j * kLanes;
      const Vec own = load(x.row(i) + col);
      totals[i] += sums[i][j] * (j + 1 < Vectors ? own : first_lanes(own, x.cols - col));
    }
  }
}

}  // namespace

Quadratic::Quadratic(const Panel& core)
    : size_(core.rows), upper_(size_ + 1, size_), tops_(ceil_div(size_, kLanes), size_ - 1) {
  const Block k = view(core, {0, size_});
  const Target upper = upper_.target();
  for (Index i = 0; i < size_; ++i) {
    for (Index j = i; j < size_; ++j) {
      const double entry = k.row(i)[j * k.col_stride];
      upper.row(i)[j] = i == j ? entry : entry + k.row(j)[i * k.col_stride];
      if (upper.row(i)[j] == 0.0) continue;
      is_diagonal_ &= i == j;
      tops_[j / kLanes] = std::min(tops_[j / kLanes], i);
    }
    upper.row(size_)[i] = upper.row(i)[i];
  }
  const Index vectors = ceil_div(size_, kLanes);
  steps_ = vectors % 2 * std::min<Index>(size_, kLanes);
  for (Index v = vectors % 2; v < vectors; v += 2) {
    tops_[v] = std::min({tops_[v], tops_[v + 1], v * kLanes});
    steps_ += std::min(size_, (v + 2) * kLanes) - tops_[v];
  }
  if (is_diagonal_) steps_ = vectors;
}

template <int Height>
__attribute__((always_inline)) inline void Quadratic::tile(Block x, double* out,
                                                           Cursor& ahead) const {
  const Block upper = upper_.block(size_ + 1, size_);
  const Index vectors = ceil_div(size_, kLanes);
  Vec totals[Height] = {};
  if (is_diagonal_) {
    for (Index j = 0; j < size_; j += kLanes) {
      ahead.step();
      for (int i = 0; i < Height; ++i) {
        const Vec own = first_lanes(load(x.row(i) + j), size_ - j);
        totals[i] += own * load(upper.row(size_) + j) * own;
      }
    }
  } else {
    // The odd vector goes first, where the triangle is shallow.
    if (vectors % 2) add_strip<Height, 1>(x, upper, 0, 0, totals, ahead);
    for (Index v = vectors % 2; v < vectors; v += 2) {
      add_strip<Height, 2>(x, upper, v * kLanes, tops_[v], totals, ahead);
    }
  }
  if constexpr (Height % kLanes == 0) {
    add_groups<kLanes, Height>(totals);
    for (int i = 0; i < Height / kLanes; ++i) store(out + i * kLanes, totals[i]);
  } else {
    for (int i = 0; i < Height; ++i) out[i] = sum_lanes(totals[i]);
  }
}

void Quadratic::operator()(Block x, double* out, Prefetcher& prefetcher) const {
  Cursor ahead = prefetcher.take(x.rows / kQuadraticRows * steps_, 4 * kQuadraticRows), idle;
  Index i = 0;
  for (; i + kQuadraticRows <= x.rows; i += kQuadraticRows) {
    tile<kQuadraticRows>(x.part(i, kQuadraticRows), out + i, ahead);
  }
  for (; i < x.rows; ++i) tile<1>(x.part(i, 1), out + i, idle);
}

}  // namespace LRPD_WIDTH
}  // namespace lrpd
