// The loops that take a block row by row.
//
// They run on whole vectors, so they read, and write, up to kLanes - 1 numbers past the end of a
// row. Lanes never mix, which makes the surplus harmless wherever the memory exists.
#pragma once

#include <algorithm>
#include <type_traits>
#include <utility>

#include "lrpd/simd/groups.hpp"
#include "lrpd/simd/prefetch.hpp"
#include "lrpd/tiles/block.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

// For a loop that takes a step for each of `rows` rows, of `cols` numbers.
inline Cursor row_cursor(Prefetcher* prefetcher, Index rows, Index cols) {
  return prefetcher ? prefetcher->take(rows, 8 + 3 * ceil_div(cols, kLanes)) : Cursor{};
}

// Calls run(vectors) with the number of vectors in a row. It is a constant for short rows, where
// the control of a loop would cost more than its body.
template <int Lanes = kLanes, class Run>
auto with_row_length(Index cols, Run run) {
  switch (const Index vectors = ceil_div(cols, Lanes)) {
    case 1:
      return run(std::integral_constant<Index, 1>{});
    case 2:
      return run(std::integral_constant<Index, 2>{});
    case 3:
      return run(std::integral_constant<Index, 3>{});
    default:
      return run(vectors);
  }
}

// out (+)= scale · diag(weights) · x, for x with contiguous rows. `weights` may be null.
void scale_rows(Block x, double scale, const double* weights, bool accumulate, Target out,
                Prefetcher* prefetcher = nullptr);

// out[i] = x[i] · y[i], where both have contiguous rows or both have contiguous columns.
inline void dot_rows(Block x, Block y, double* __restrict out, Prefetcher* prefetcher = nullptr) {
  if (x.row_stride == 1 && y.row_stride == 1) {
    const Index whole = x.rows / kLanes * kLanes;
    Cursor ahead = row_cursor(prefetcher, x.cols * whole / kLanes, 0);
    std::fill_n(out, x.rows, 0.0);
    for (Index j = 0; j < x.cols; ++j) {
      const double* a = x.data + j * x.col_stride;
      const double* b = y.data + j * y.col_stride;
      for (Index i = 0; i < whole; i += kLanes) {
        ahead.step();
        store(out + i, load(out + i) + load(a + i) * load(b + i));
      }
      for (Index i = whole; i < x.rows; ++i) out[i] += a[i] * b[i];
    }
    return;
  }
  with_row_length(x.cols, [=](auto vectors) {
    const Index last = (vectors - 1) * kLanes;
    Cursor ahead = row_cursor(prefetcher, x.rows * ceil_div(vectors, 2), 0);
    const auto products = [&](Index i) __attribute__((always_inline)) {
      const double *a = x.row(i), *b = y.row(i);
      const auto product = [&](Index j) { return load(a + j) * load(b + j); };
      ahead.step();
      Vec sum = first_lanes(product(last), x.cols - last);
      Index j = 0;
      for (; j + kLanes < last; j += 2 * kLanes) {
        ahead.step();
        sum += product(j) + product(j + kLanes);
      }
      return j < last ? sum + product(j) : sum;
    };
    // The lanes of several rows are summed together, which takes fewer shuffles.
    Index i = 0;
    for (; i + kLanes <= x.rows; i += kLanes) {
      Vec sums[kLanes];
#pragma GCC unroll 8
      for (int row = 0; row < kLanes; ++row) sums[row] = products(i + row);
      add_groups<kLanes, kLanes>(sums);
      store(out + i, sums[0]);
    }
    for (; i < x.rows; ++i) out[i] = sum_lanes(products(i));
  });
}

// sums[j] += the dot product of column j of x and of y, which have contiguous rows.
void add_column_dots(Block x, Block y, double* sums, Prefetcher* prefetcher);

// The sum of the squares of an x with contiguous rows.
inline double sum_squares(Block x, Prefetcher* prefetcher) {
  if (x.row_stride == x.cols) x = {x.data, 1, x.rows * x.cols, 0};
  constexpr int kSums = 4;
  Vec sums[kSums] = {};
  Cursor ahead = row_cursor(prefetcher, x.rows * (x.cols / (kSums * kLanes)), 0);
  for (Index i = 0; i < x.rows; ++i) {
    const auto square = [&](Index j) { return load(x.row(i) + j) * load(x.row(i) + j); };
    Index j = 0;
    for (; j + kSums * kLanes <= x.cols; j += kSums * kLanes) {
      ahead.step();
      for (int s = 0; s < kSums; ++s) sums[s] += square(j + s * kLanes);
    }
    for (; j < x.cols; j += kLanes) sums[0] += first_lanes(square(j), x.cols - j);
  }
  return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// out = xᵀ, by whole squares of kLanes rows and columns, for which both must have room.
inline void transpose(Block x, Target out, Prefetcher* prefetcher) {
  Cursor ahead =
      row_cursor(prefetcher, ceil_div(x.rows, kLanes) * ceil_div(x.cols, kLanes), kLanes * kLanes);
  for (Index j = 0; j < x.cols; j += kLanes) {
    for (Index i = 0; i < x.rows; i += kLanes) {
      Vec square[kLanes];
#pragma GCC unroll 8
      for (int k = 0; k < kLanes; ++k) square[k] = load(x.row(i + k) + j);
      interleave<kLanes>(square);
#pragma GCC unroll 8
      for (int k = 0; k < kLanes; ++k) store(out.row(j + k) + i, square[k]);
      ahead.step();
    }
  }
}

// Copies a rows × cols array between any two layouts, and touches nothing outside it. Returns
// whether it is finite: x − x has no bit set for any other x.
template <int Lanes = kLanes, class Number>
bool copy_strided(const Number* from, Index from_row, Index from_col, Index rows, Index cols,
                  double* __restrict to, Index to_row, Index to_col, Prefetcher* prefetcher) {
  using Wide = Simd<Lanes>;
  // The inner loop follows the destination, as far as it can.
  if (to_row == 1 && (to_col != 1 || cols == 1)) {
    std::swap(rows, cols);
    std::swap(from_row, from_col);
    std::swap(to_row, to_col);
  }
  if (from_col == 1 && to_col == 1 && from_row == cols && to_row == cols) {
    cols *= std::exchange(rows, 1);
  }
  if constexpr (Lanes > 1) {
    if (cols < Lanes || to_col != 1) {
      return copy_strided<Lanes / 2>(from, from_row, from_col, rows, cols, to, to_row, to_col,
                                     prefetcher);
    }
  }
  const auto copy = [=](auto vectors, auto from_step) {
    typename Wide::Mask flaws{};
    Cursor ahead = row_cursor(prefetcher, rows * ceil_div(vectors, 2), 0);
    for (Index i = 0; i < rows; ++i) {
      const auto copy_vector = [&](Index j) __attribute__((always_inline)) {
        typename Wide::Vec value{};
        for (int lane = 0; lane < Lanes; ++lane) {
          value[lane] = from[i * from_row + (j + lane) * from_step];
        }
        flaws |= typename Wide::Mask(value - value);
        Wide::store(to + i * to_row + (Lanes > 1 ? j : j * to_col), value);
      };
      Index v = 0;
      for (; v + 2 < vectors; v += 2) {
        ahead.step();
        copy_vector(v * Lanes);
        copy_vector(v * Lanes + Lanes);
      }
      ahead.step();
      if (v + 1 < vectors) copy_vector(v * Lanes);
      copy_vector(cols - Lanes);  // overlaps its neighbour
    }
    bool finite = true;
    for (int lane = 0; lane < Lanes; ++lane) finite &= flaws[lane] == 0;
    return finite;
  };
  if (from_col != 1) return copy(ceil_div(cols, Lanes), from_col);
  return with_row_length<Lanes>(
      cols, [=](auto vectors) { return copy(vectors, std::integral_constant<Index, 1>{}); });
}

}  // namespace LRPD_WIDTH
}  // namespace lrpd
