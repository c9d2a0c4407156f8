// A caller's array, block by block.
#pragma once

#include "lrpd/rows/panel.hpp"
#include "lrpd/tiles/rows.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

// Calls visit(block, next) on consecutive blocks of at most `height` rows; `next` is empty at the
// end. The last kLanes of all `total` rows come as blocks of their own: see `near_end`.
template <class Visit>
void for_each_block(Rows range, Index height, Index total, Visit visit) {
  const auto block_at = [&](Index begin) {
    const Index limit = begin < total - kLanes ? std::min(range.end, total - kLanes) : range.end;
    return Rows{begin, std::min(begin + height, limit)};
  };
  for (Rows block = block_at(range.begin); block.size() > 0;) {
    const Rows next = block_at(block.end);
    visit(block, next);
    block = next;
  }
}

// Whether a whole-vector read from these rows could run past the end of the array.
inline bool near_end(Rows block, Index total) { return block.end > total - kLanes; }

// The rows in place. Not for float32.
inline Block view(const Panel& x, Rows range) {
  return {static_cast<const double*>(x.data) + range.begin * x.row_stride, range.size(), x.cols,
          x.row_stride, x.col_stride};
}

// The rows as float64 in `scratch`.
Block pack(const Panel& x, Rows range, Scratch& scratch, Prefetcher* prefetcher = nullptr);

// The rows fit for whole-vector reads: in place if they can be, else packed.
inline Block vector_rows(const Panel& x, Rows range, Scratch& scratch,
                         Prefetcher* prefetcher = nullptr) {
  const bool in_place = x.has_vector_rows() && !near_end(range, x.rows);
  return in_place ? view(x, range) : pack(x, range, scratch, prefetcher);
}

// Copies a block to any layout, and returns whether it is finite.
bool unpack(Block x, Output out, Prefetcher* prefetcher);

void prefetch(const Panel& x, Rows range, Prefetcher& prefetcher);

}  // namespace LRPD_WIDTH
}  // namespace lrpd
