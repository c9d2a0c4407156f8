// A caller's array, read where it lies.
#pragma once

#include "lrpd/rows/index.hpp"

namespace lrpd {

// float64 or float32, with any strides, counted in elements.
struct Panel {
  const void* data = nullptr;
  Index rows = 0;
  Index cols = 0;
  Index row_stride = 0;
  Index col_stride = 1;
  bool single = false;

  static Panel of(const double* data, Index rows, Index cols) { return {data, rows, cols, cols}; }

  bool operator==(const Panel& other) const {
    return data == other.data && rows == other.rows && cols == other.cols &&
           row_stride == other.row_stride && col_stride == other.col_stride &&
           single == other.single;
  }

  Panel transposed() const { return {data, cols, rows, col_stride, row_stride, single}; }

  Panel part(Rows range) const {
    const Index skipped = range.begin * row_stride * item();
    return {static_cast<const char*>(data) + skipped,
            range.size(),
            cols,
            row_stride,
            col_stride,
            single};
  }

  Index item() const { return single ? sizeof(float) : sizeof(double); }
  Index bytes() const { return rows * cols * item(); }
  bool has_vector_rows() const { return !single && col_stride == 1 && row_stride >= cols; }

  // Of a column of float64.
  double operator[](Index i) const { return static_cast<const double*>(data)[i * row_stride]; }
};

// An array for a kernel to fill.
struct Output {
  double* data = nullptr;
  Index row_stride = 0;
  Index col_stride = 1;
};

}  // namespace lrpd
