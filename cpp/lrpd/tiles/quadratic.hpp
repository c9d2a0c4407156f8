// xᵀK x for each row x of a block, from one triangle of K and with no product stored.
#pragma once

#include "lrpd/tiles/panels.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

class Quadratic {
 public:
  // One or two vectors of columns, from `left` to `right`, of K + Kᵀ above the diagonal and K on
  // it. They are zero above the row `top`, which is packed as the row `first_row`.
  struct Strip {
    Index left, right, top, first_row;
  };

  // For a square float64 K, which need not be symmetric.
  explicit Quadratic(const Panel& core);

  // out[i] = x[i] K x[i]ᵀ, for an x with contiguous rows.
  void operator()(Block x, double* out, Prefetcher& prefetcher) const;

  Index work_per_row() const { return is_diagonal_ ? size_ : size_ * (size_ + 1) / 2; }

 private:
  // The terms of the strips from `first` to `last`, added to those before them.
  template <int Height>
  void tile(Block x, const Strip* first, const Strip* last, double* out, Cursor& ahead) const;

  Index size_;
  Scratch diagonal_;
  Scratch packed_;  // the rows of each strip in turn
  std::vector<Strip> strips_;
  Index steps_ = 0;  // of a tile's loops
  bool is_diagonal_ = true;
};

}  // namespace LRPD_WIDTH
}  // namespace lrpd
