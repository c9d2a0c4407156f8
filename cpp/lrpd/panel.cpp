#include "lrpd/panel.hpp"

#include <cmath>
#include <cstdlib>

namespace lrpd {
namespace {

template <class Number>
struct MaxAbs {
  Panel panel;
  double largest = 0.0;
  double poison = 0.0;  // a sum of 0 · x, which is NaN as soon as one x is not finite

  void run(Rows range) {
    const Number* start = static_cast<const Number*>(panel.data) + range.begin * panel.row_stride;
    if (panel.col_stride == 1 && panel.row_stride == panel.cols) {
      return scan(start, range.size() * panel.cols, 1);
    }
    for (Index i = 0; i < range.size(); ++i) {
      scan(start + i * panel.row_stride, panel.cols, panel.col_stride);
    }
  }

  void scan(const Number* values, Index count, Index stride) {
    constexpr int kStreams = 4;
    Vec tops[kStreams] = {}, zeros[kStreams] = {};
    // The streams lie far apart, since memory serves several faster than one.
    const Index length = stride == 1 ? count / (kStreams * kLanes) * kLanes : 0;
    Index i = kStreams * length;
    for (Index at = 0; at < length; at += kLanes) {
      for (int s = 0; s < kStreams; ++s) {
        Vec value;
        for (int lane = 0; lane < kLanes; ++lane) value[lane] = values[s * length + at + lane];
        zeros[s] += 0.0 * value;
        value = value > -value ? value : -value;
        tops[s] = tops[s] > value ? tops[s] : value;
      }
    }
    for (int s = 0; i > 0 && s < kStreams; ++s) {
      poison += sum_lanes(zeros[s]);
      for (int lane = 0; lane < kLanes; ++lane) largest = std::max<double>(largest, tops[s][lane]);
    }
    for (; i < count; ++i) {
      poison += 0.0 * values[i * stride];
      largest = std::max<double>(largest, std::abs(values[i * stride]));
    }
  }

  void merge(const MaxAbs& other) {
    largest = std::max(largest, other.largest);
    poison += other.poison;
  }
};

template <class Number>
double max_abs_of(const Panel& panel) {
  const auto total =
      reduce_rows(panel.rows, 16 * panel.cols, [&] { return MaxAbs<Number>{panel}; }, 1);
  return total.largest + total.poison;
}

}  // namespace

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
  const Index item = single ? sizeof(float) : sizeof(double);
  const char* start = static_cast<const char*>(data) + range.begin * row_stride * item;
  if (col_stride == 1 && row_stride == cols) {
    prefetcher.want(start, range.size() * cols * item);
  } else if (col_stride == 1) {
    prefetcher.want(start, cols * item, range.size(), row_stride * item);
  } else if (row_stride == 1) {
    prefetcher.want(start, range.size() * item, cols, col_stride * item);
  }
}

double max_abs(Panel panel) {
  if (std::abs(panel.col_stride) > std::abs(panel.row_stride)) {
    std::swap(panel.rows, panel.cols);
    std::swap(panel.row_stride, panel.col_stride);
  }
  return panel.single ? max_abs_of<float>(panel) : max_abs_of<double>(panel);
}

}  // namespace lrpd
