// xᵀK x for each row x of a block, from one triangle of K and with no product stored.
#pragma once

#include "lrpd/tiles/panels.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

class Quadratic {
 public:
  // For a square float64 K, which need not be symmetric.
  explicit Quadratic(const Panel& core);

  // out[i] = x[i] K x[i]ᵀ, for an x with contiguous rows.
  void operator()(Block x, double* out, Prefetcher& prefetcher) const;

  Index work_per_row() const { return is_diagonal_ ? size_ : size_ * (size_ + 1) / 2; }

 private:
  template <int Height>
  void tile(Block x, double* out, Cursor& ahead) const;

  Index size_;
  Scratch upper_;  // K + Kᵀ above the diagonal and K on it; then the diagonal as a row
  Index steps_;    // of a tile's loops
  bool is_diagonal_ = true;
  std::vector<Index> tops_;  // for each vector of columns, the first row that is not zero
};

}  // namespace LRPD_WIDTH
}  // namespace lrpd
