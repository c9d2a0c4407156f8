#include "lrpd/small/product.hpp"

#include <cmath>

#include "lrpd/rows/interrupt.hpp"
#include "lrpd/tiles/panels.hpp"
#include "lrpd/tiles/product.hpp"

namespace lrpd {
namespace {

// Substitution by whole rows, on the strip of `Vectors` vectors that begins at x.
template <int Vectors>
void substitute_strip(Block matrix, Triangle part, Target x) {
  const Index n = matrix.rows;
  const bool is_upper = part == Triangle::kUpper;
  for (Index done = 0; done < n; ++done) {
    const Index i = is_upper ? n - 1 - done : done, step = is_upper ? -1 : 1;
    Vec sums[Vectors];
    for (int v = 0; v < Vectors; ++v) sums[v] = load(x.row(i) + v * kLanes);
    for (Index k = is_upper ? n - 1 : 0; k != i; k += step) {
      const double weight = matrix.row(i)[k * matrix.col_stride];
      for (int v = 0; v < Vectors; ++v) sums[v] -= weight * load(x.row(k) + v * kLanes);
    }
    const double pivot = part == Triangle::kUnitLower ? 1.0 : matrix.row(i)[i * matrix.col_stride];
    for (int v = 0; v < Vectors; ++v) store(x.row(i) + v * kLanes, sums[v] / pivot);
  }
}

}  // namespace

void multiply_small(const Panel& a, const Panel& b, double* out) {
  constexpr Index kHeight = 48;
  if (a.cols == 0 || b.cols == 0) return void(std::fill_n(out, a.rows * b.cols, 0.0));
  const bool fits = b.cols % kLanes == 0;  // whole vectors, which need no room beside them
  const bool in_place = fits && b.has_vector_rows();
  Scratch right = in_place ? Scratch() : Scratch(b.rows, b.cols);
  Scratch rows = fits ? Scratch() : Scratch(std::min(kHeight, a.rows), b.cols);
  const Block factor = in_place ? view(b, {0, b.rows}) : pack(b, {0, b.rows}, right);
  Prefetcher idle;
  for (Index top = 0; top < a.rows; top += kHeight) {
    if (top > 0) stop_if_asked();
    const Block left = view(a, {top, std::min(top + kHeight, a.rows)});
    multiply(left, factor, fits ? Target{out + top * b.cols, b.cols} : rows.target(), {}, idle);
    if (!fits) unpack(rows.block(left.rows, b.cols), {out + top * b.cols, b.cols}, nullptr);
  }
}

void substitute(const Panel& matrix, Triangle part, const Panel& b, double* out) {
  constexpr Index kWidest = 6;  // vectors, whose sums hide the latency of one another
  constexpr decltype(&substitute_strip<1>) strips[kWidest] = {
      substitute_strip<1>, substitute_strip<2>, substitute_strip<3>,
      substitute_strip<4>, substitute_strip<5>, substitute_strip<6>};
  if (b.rows == 0 || b.cols == 0) return;
  Scratch x(b.rows, b.cols);
  const Block result = pack(b, {0, b.rows}, x);
  for (Index left = 0; left < b.cols; left += kWidest * kLanes) {
    const Index vectors = std::min(kWidest, ceil_div(b.cols - left, kLanes));
    strips[vectors - 1](view(matrix, {0, matrix.rows}), part, x.target(left));
  }
  unpack(result, {out, b.cols}, nullptr);
}

double largest_entry(const double* values, Index count) {
  // Without their signs, numbers are ordered as their bits are, and NaN and infinity come last.
  std::int64_t most = 0;
  for (Index i = 0; i < count; ++i) {
    std::int64_t bits;
    std::memcpy(&bits, values + i, sizeof bits);
    most = std::max<std::int64_t>(most, bits & INT64_MAX);
  }
  double result;
  std::memcpy(&result, &most, sizeof result);
  return std::isfinite(result) ? result : NAN;
}

}  // namespace lrpd
