// A few rows of a tall matrix, small enough to stay in cache, and the row-wise loops on them.
//
// Loops run on whole vectors, so they read, and write, up to kLanes - 1 numbers past the end of
// a row. Lanes never mix, which makes the surplus harmless wherever the memory exists.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "lrpd/tiles/simd.hpp"

namespace lrpd {

struct Block {
  const double* data = nullptr;
  Index rows = 0;
  Index cols = 0;
  Index row_stride = 0;
  Index col_stride = 1;

  const double* row(Index i) const { return data + i * row_stride; }
  Block transposed() const { return {data, cols, rows, col_stride, row_stride}; }
};

// Rows that may be written, with room for whole vectors.
struct Target {
  double* data;
  Index stride;

  double* row(Index i) const { return data + i * stride; }
};

// Zeroed, aligned, row-major work space.
class Scratch {
 public:
  Scratch() = default;
  Scratch(Scratch&&) = default;
  Scratch& operator=(Scratch&&) = default;

  Scratch(Index rows, Index cols) : stride_(padded(cols)) {
    // Rows a multiple of 256 bytes apart would compete for a few cache sets.
    if (stride_ % 32 == 0) stride_ += 8;
    storage_.resize(rows * stride_ + kCacheLine / sizeof(double));
    void* start = storage_.data();
    std::size_t space = storage_.size() * sizeof(double);
    data_ = static_cast<double*>(std::align(kCacheLine, 0, start, space));
  }

  Target target(Index first_col = 0) { return {data_ + first_col, stride_}; }
  Block block(Index rows, Index cols) const { return {data_, rows, cols, stride_, 1}; }
  double operator()(Index i, Index j) const { return data_[i * stride_ + j]; }

 private:
  std::vector<double> storage_;
  double* data_ = nullptr;
  Index stride_ = 0;
};

// out (+)= scale · diag(weights) · x, for x with contiguous rows. `weights` may be null.
inline void scale_rows(Block x, double scale, const double* weights, bool accumulate, Target out) {
  for (Index i = 0; i < x.rows; ++i) {
    const double factor = weights ? scale * weights[i] : scale;
    const double* from = x.row(i);
    double* to = out.row(i);
    for (Index j = 0; j < x.cols; j += kLanes) {
      store(to + j, factor * load(from + j) + (accumulate ? load(to + j) : Vec{}));
    }
  }
}

// out[i] = x[i] · y[i], where both have contiguous rows or both have contiguous columns.
inline void dot_rows(Block x, Block y, double* __restrict out) {
  if (x.row_stride == 1 && y.row_stride == 1) {
    std::fill_n(out, x.rows, 0.0);
    for (Index j = 0; j < x.cols; ++j) {
      const double* a = x.data + j * x.col_stride;
      const double* b = y.data + j * y.col_stride;
      for (Index i = 0; i < x.rows; ++i) out[i] += a[i] * b[i];
    }
    return;
  }
  const Index whole = x.cols / kLanes * kLanes;
  Mask inside{};
  for (Index lane = 0; lane < x.cols - whole; ++lane) inside[lane] = -1;

  for (Index i = 0; i < x.rows; ++i) {
    const double* a = x.row(i);
    const double* b = y.row(i);
    Vec even{}, odd{};
    Index j = 0;
    for (; j + kLanes < whole; j += 2 * kLanes) {
      even += load(a + j) * load(b + j);
      odd += load(a + j + kLanes) * load(b + j + kLanes);
    }
    if (j < whole) even += load(a + j) * load(b + j);
    if (whole < x.cols) odd += Vec(Mask(load(a + whole) * load(b + whole)) & inside);
    out[i] = sum_lanes(even + odd);
  }
}

// Copies a rows × cols array between any two layouts, and touches nothing outside it. Returns
// whether it is finite: x − x has no bit set for any other x.
template <class Number>
bool copy_strided(const Number* from, Index from_row, Index from_col, Index rows, Index cols,
                  double* __restrict to, Index to_row, Index to_col) {
  if (from_col == 1 && to_col == 1 && cols >= kLanes) {
    Mask flaws{};
    for (Index i = 0; i < rows; ++i, from += from_row, to += to_row) {
      const auto copy_vector = [&](Index j) {
        Vec value;
        for (int lane = 0; lane < kLanes; ++lane) value[lane] = from[j + lane];
        flaws |= Mask(value - value);
        store(to + j, value);
      };
      for (Index j = 0; j < cols - kLanes; j += kLanes) copy_vector(j);
      copy_vector(cols - kLanes);
    }
    return sum_lanes(Vec(flaws)) == 0.0;
  }
  bool finite = true;
  for (Index j = 0; j < cols; ++j) {
    for (Index i = 0; i < rows; ++i) {
      const double value = from[i * from_row + j * from_col];
      finite &= value - value == 0.0;
      to[i * to_row + j * to_col] = value;
    }
  }
  return finite;
}

}  // namespace lrpd
