#include "lrpd/tiles/panels.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

bool unpack(Block x, Output out, Prefetcher* prefetcher) {
  return copy_strided(x.data, x.row_stride, x.col_stride, x.rows, x.cols, out.data, out.row_stride,
                      out.col_stride, prefetcher);
}

Block pack(const Panel& x, Rows range, Scratch& scratch, Prefetcher* prefetcher) {
  const Target to = scratch.target();
  if (x.single) {
    copy_strided(static_cast<const float*>(x.part(range).data), x.row_stride, x.col_stride,
                 range.size(), x.cols, to.data, to.stride, 1, prefetcher);
  } else {
    unpack(view(x, range), {to.data, to.stride}, prefetcher);
  }
  return scratch.block(range.size(), x.cols);
}

void prefetch(const Panel& x, Rows range, Prefetcher& prefetcher) {
  if (range.size() == 0) return;
  const void* start = x.part(range).data;
  const Index item = x.item();
  if (x.col_stride == 1 && x.row_stride == x.cols) {
    prefetcher.want(start, range.size() * x.cols * item);
  } else if (x.col_stride == 1) {
    prefetcher.want(start, x.cols * item, range.size(), x.row_stride * item);
  } else if (x.row_stride == 1) {
    prefetcher.want(start, range.size() * item, x.cols, x.col_stride * item);
  }
}

}  // namespace LRPD_WIDTH
}  // namespace lrpd
