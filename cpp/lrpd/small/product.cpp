#include "lrpd/small/product.hpp"

#include "lrpd/rows/interrupt.hpp"
#include "lrpd/tiles/panels.hpp"
#include "lrpd/tiles/product.hpp"

namespace lrpd {

void multiply_small(const Panel& a, const Panel& b, double* out) {
  constexpr Index kHeight = 48;
  Scratch right(b.rows, b.cols), rows(std::min(kHeight, a.rows), b.cols);
  const Block factor = pack(b, {0, b.rows}, right);
  Prefetcher idle;
  for (Index top = 0; top < a.rows; top += kHeight) {
    stop_if_asked();
    const Block left = view(a, {top, std::min(top + kHeight, a.rows)});
    multiply(left, factor, rows.target(), {}, idle);
    unpack(rows.block(left.rows, b.cols), {out + top * b.cols, b.cols}, nullptr);
  }
}

// Forward substitution by whole rows, which vectorises.
void invert_lower(const double* lower, Index n, double* out) {
  std::fill_n(out, n * n, 0.0);
  for (Index i = 0; i < n; ++i) {
    double* __restrict row = out + i * n;
    row[i] = 1.0;
    for (Index k = 0; k < i; ++k) {
      const double weight = lower[i * n + k], *known = out + k * n;
      for (Index j = 0; j <= k; ++j) row[j] -= weight * known[j];
    }
    for (Index j = 0; j <= i; ++j) row[j] /= lower[i * n + i];
  }
}

}  // namespace lrpd
