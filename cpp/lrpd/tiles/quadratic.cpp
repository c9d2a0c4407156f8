#include "lrpd/tiles/quadratic.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {
namespace {

// Two vectors of sums and one of totals for each row fill three quarters of the registers.
constexpr int kQuadraticRows = kRegisters / 4;
constexpr Index kStripWidth = 2 * kLanes;
// The rows of strips that all tiles of a block take in turn: 128 KiB, for the second cache.
constexpr Index kPanelRows = 16384 / kStripWidth;

// totals[i] += (x[i] · the rows of a strip, which lie at `right`) ∘ x[i]
// Inlined, it runs out of registers, and at less than half of the speed.
template <int Height, int Vectors>
__attribute__((noinline)) void add_strip(Block x, const Quadratic::Strip& strip,
                                         const double* right, Vec* __restrict totals,
                                         Cursor& cursor) {
  Vec sums[Height][Vectors] = {};
  Cursor ahead = cursor;
  for (Index k = strip.top; k < strip.right; ++k, right += kStripWidth) {
    ahead.step();
#pragma GCC unroll 8
    for (int i = 0; i < Height; ++i) {
      const double entry = x.row(i)[k];
      for (int j = 0; j < Vectors; ++j) sums[i][j] += entry * load(right + j * kLanes);
    }
  }
  cursor = ahead;
#pragma GCC unroll 8
  for (int i = 0; i < Height; ++i) {
    for (int j = 0; j < Vectors; ++j) {
      const Index col = strip.left + j * kLanes;
      const Vec own = load(x.row(i) + col);
      totals[i] += sums[i][j] * (j + 1 < Vectors ? own : first_lanes(own, x.cols - col));
    }
  }
}

}  // namespace

Quadratic::Quadratic(const Panel& core) : size_(core.rows), diagonal_(1, size_) {
  const Block k = view(core, {0, size_});
  const auto upper = [&](Index i, Index j) {
    return i > j ? 0.0 : k.row(i)[j * k.col_stride] + (i < j ? k.row(j)[i * k.col_stride] : 0.0);
  };
  // An odd vector goes first, where the triangle is shallow.
  const Index vectors = ceil_div(size_, kLanes);
  for (Index left = 0, end = vectors % 2 ? kLanes : kStripWidth; left < size_; end += kStripWidth) {
    Strip strip{left, std::min(end, size_), left, steps_};
    for (Index j = left; j < strip.right; ++j) {
      Index top = 0;
      while (top < j && upper(top, j) == 0.0) ++top;
      is_diagonal_ &= top == j;
      strip.top = std::min(strip.top, top);
      diagonal_.target().data[j] = upper(j, j);
    }
    strips_.push_back(strip);
    steps_ += strip.right - strip.top;
    left = end;
  }
  packed_ = Scratch(steps_, kStripWidth);
  for (const Strip& strip : strips_) {
    for (Index i = strip.top; i < strip.right; ++i) {
      double* row = packed_.target().row(strip.first_row + i - strip.top);
      for (Index j = strip.left; j < strip.right; ++j) row[j - strip.left] = upper(i, j);
    }
  }
  if (is_diagonal_) steps_ = vectors;
}

template <int Height>
__attribute__((always_inline)) inline void Quadratic::tile(Block x, const Strip* first,
                                                           const Strip* last, double* out,
                                                           Cursor& ahead) const {
  const bool adds = first != strips_.data();
  Vec totals[Height] = {};
  if (is_diagonal_) {
    const double* diagonal = diagonal_.block(1, size_).data;
    for (Index j = 0; j < size_; j += kLanes) {
      ahead.step();
      for (int i = 0; i < Height; ++i) {
        const Vec own = first_lanes(load(x.row(i) + j), size_ - j);
        totals[i] += own * load(diagonal + j) * own;
      }
    }
  } else {
    const Block packed = packed_.block(steps_, kStripWidth);
    if (first->right - first->left <= kLanes) {
      add_strip<Height, 1>(x, *first++, packed.data, totals, ahead);
    }
    for (; first != last; ++first) {
      add_strip<Height, 2>(x, *first, packed.row(first->first_row), totals, ahead);
    }
  }
  if constexpr (Height % kLanes == 0) {
    add_groups<kLanes, Height>(totals);
    for (int i = 0; i < Height; i += kLanes) {
      store(out + i, totals[i / kLanes] + (adds ? load(out + i) : Vec{}));
    }
  } else {
    for (int i = 0; i < Height; ++i) out[i] = sum_lanes(totals[i]) + (adds ? out[i] : 0.0);
  }
}

void Quadratic::operator()(Block x, double* out, Prefetcher& prefetcher) const {
  Cursor ahead = prefetcher.take(x.rows / kQuadraticRows * steps_, 4 * kQuadraticRows), idle;
  const Strip *first = strips_.data(), *const end = first + strips_.size();
  do {
    const Strip* last = std::find_if(first, end, [&](const Strip& strip) {
      return !is_diagonal_ && strip.first_row >= first->first_row + kPanelRows;
    });
    Index i = 0;
    for (; i + kQuadraticRows <= x.rows; i += kQuadraticRows) {
      tile<kQuadraticRows>(x.part(i, kQuadraticRows), first, last, out + i, ahead);
    }
    for (; i < x.rows; ++i) tile<1>(x.part(i, 1), first, last, out + i, idle);
    first = last;
  } while (first != end);
}

}  // namespace LRPD_WIDTH
}  // namespace lrpd
