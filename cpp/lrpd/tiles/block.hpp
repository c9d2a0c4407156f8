// A few rows of a tall matrix, small enough to stay in cache.
#pragma once

#include <memory>
#include <vector>

#include "lrpd/simd/vectors.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

struct Block {
  const double* data = nullptr;
  Index rows = 0;
  Index cols = 0;
  Index row_stride = 0;
  Index col_stride = 1;

  const double* row(Index i) const { return data + i * row_stride; }
  Block part(Index first, Index count) const {
    return {row(first), count, cols, row_stride, col_stride};
  }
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

}  // namespace LRPD_WIDTH
}  // namespace lrpd
