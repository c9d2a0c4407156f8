#include "lrpd/tiles/rows.hpp"

#include <array>

namespace lrpd {
inline namespace LRPD_WIDTH {
namespace {

// Rows are taken in strips of up to so many vectors, whose loops then have no inner one to control.
constexpr int kRowVectors = 6;

template <int Vectors, bool Accumulate>
void scale_strip(Block x, double scale, const double* weights, Target out, Prefetcher* prefetcher) {
  static constexpr double kUnweighted = 1.0;
  const double* weight = weights ? weights : &kUnweighted;
  const Index weight_step = weights != nullptr;
  Cursor ahead = row_cursor(prefetcher, x.rows, Vectors * kLanes);
  for (Index left = x.rows; left > 0; --left) {
    ahead.step();
    const double factor = scale * *weight;
#pragma GCC unroll 8
    for (int j = 0; j < Vectors * kLanes; j += kLanes) {
      const Vec scaled = factor * load(x.data + j);
      store(out.data + j, Accumulate ? scaled + load(out.data + j) : scaled);
    }
    x.data += x.row_stride, out.data += out.stride, weight += weight_step;
  }
}

template <bool Accumulate, int... Fewer>
constexpr auto scale_strips(std::integer_sequence<int, Fewer...>) {
  return std::array{scale_strip<Fewer + 1, Accumulate>...};
}

// Several rows at a step, so that each sum has time to arrive.
template <int Vectors>
void dot_strip(Block x, Block y, double* out, Prefetcher* prefetcher) {
  constexpr int kHeight = 8 / Vectors;
  Vec sums[kHeight][Vectors] = {};
  const auto add_row = [&](Vec* to) __attribute__((always_inline)) {
    for (int j = 0; j < Vectors; ++j)
      to[j] += load(x.data + j * kLanes) * load(y.data + j * kLanes);
    x.data += x.row_stride, y.data += y.row_stride;
  };
  Cursor ahead = row_cursor(prefetcher, x.rows / kHeight, 8 * kLanes);
  Index left = x.rows;
  for (; left >= kHeight; left -= kHeight) {
    ahead.step();
#pragma GCC unroll 8
    for (int i = 0; i < kHeight; ++i) add_row(sums[i]);
  }
  for (; left > 0; --left) add_row(sums[0]);
  for (int j = 0; j < Vectors; ++j) {
    Vec total = load(out + j * kLanes);
    for (int i = 0; i < kHeight; ++i) total += sums[i][j];
    store(out + j * kLanes, total);
  }
}

}  // namespace

void scale_rows(Block x, double scale, const double* weights, bool accumulate, Target out,
                Prefetcher* prefetcher) {
  constexpr auto widths = std::make_integer_sequence<int, kRowVectors>();
  static constexpr std::array strips{scale_strips<false>(widths), scale_strips<true>(widths)};
  for (Index left = ceil_div(x.cols, kLanes); left > 0; left -= kRowVectors) {
    strips[accumulate][std::min<Index>(left, kRowVectors) - 1](x, scale, weights, out, prefetcher);
    x.data += kRowVectors * kLanes, out.data += kRowVectors * kLanes;
  }
}

void add_column_dots(Block x, Block y, double* sums, Prefetcher* prefetcher) {
  for (Index j = 0; j < x.cols; j += 2 * kLanes) {
    (x.cols - j > kLanes ? dot_strip<2> : dot_strip<1>)(x, y, sums + j, prefetcher);
    x.data += 2 * kLanes, y.data += 2 * kLanes;
  }
}

}  // namespace LRPD_WIDTH
}  // namespace lrpd
