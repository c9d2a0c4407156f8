#include "lrpd/panel.hpp"

namespace lrpd {

Block Panel::pack(Rows range, Scratch& scratch, Prefetcher* prefetcher) const {
  const Target to = scratch.target();
  const auto copy = [&](auto* start) {
    copy_strided(start + range.begin * row_stride, row_stride, col_stride, range.size(), cols,
                 to.data, to.stride, 1, prefetcher);
  };
  single ? copy(static_cast<const float*>(data)) : copy(static_cast<const double*>(data));
  return scratch.block(range.size(), cols);
}

void Panel::prefetch(Rows range, Prefetcher& prefetcher) const {
  if (range.size() == 0) return;
  const void* start = part(range).data;
  if (col_stride == 1 && row_stride == cols) {
    prefetcher.want(start, range.size() * cols * item());
  } else if (col_stride == 1) {
    prefetcher.want(start, cols * item(), range.size(), row_stride * item());
  } else if (row_stride == 1) {
    prefetcher.want(start, range.size() * item(), cols, col_stride * item());
  }
}

}  // namespace lrpd
