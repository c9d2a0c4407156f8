#include "lrpd/small/symmetry.hpp"

#include <algorithm>

#include "lrpd/rows/interrupt.hpp"
#include "lrpd/simd/groups.hpp"

namespace lrpd {
namespace {

struct Gap {
  double apart = 0.0;   // the largest difference between an entry and its mirror image
  double size = 0.0;    // the largest mean of the two
  double poison = 0.0;  // a sum of 0 · x, which is NaN as soon as one x is not finite
};

// Takes the lower triangle in these rows, by squares of `Lanes` rows, each with its mirror image.
template <int Lanes, class Number>
Gap mirror_rows(const Panel matrix, Rows rows, double* out, Gap gap) {
  using Wide = Simd<Lanes>;
  using Numbers = typename Wide::Vec;
  const Index n = matrix.rows, col_stride = Lanes > 1 ? 1 : matrix.col_stride;
  Numbers apart{}, size{}, poison{};

  const auto read = [&](Numbers* square, Index top, Index left) __attribute__((always_inline)) {
    const Number* from = static_cast<const Number*>(matrix.data) + top * matrix.row_stride;
    for (int k = 0; k < Lanes; ++k, from += matrix.row_stride) {
      Numbers row{};
      for (int lane = 0; lane < Lanes; ++lane) row[lane] = from[(left + lane) * col_stride];
      square[k] = row;
    }
  };
  const auto at_least = [](Numbers least, Numbers x) __attribute__((always_inline)) {
    x = Numbers(typename Wide::Mask(x) & INT64_MAX);  // without its sign
    return x > least ? x : least;
  };
  const auto mirror = [&](Index i, Index j) __attribute__((always_inline)) {
    Numbers below[Lanes], above[Lanes], gaps{}, sizes{}, zeros{};
    read(below, i, j);
    read(above, j, i);
    if constexpr (Lanes > 1) interleave<Lanes>(above);
    for (int k = 0; k < Lanes; ++k) {
      gaps = at_least(gaps, below[k] - above[k]);
      above[k] = below[k] == above[k] ? below[k] : 0.5 * below[k] + 0.5 * above[k];
      sizes = at_least(sizes, above[k]);
      zeros += 0.0 * above[k];
    }
    apart = at_least(apart, gaps);
    size = at_least(size, sizes);
    poison += zeros;
    if (!out) return;
    for (int k = 0; k < Lanes; ++k) Wide::store(out + (i + k) * n + j, above[k]);
    if constexpr (Lanes > 1) interleave<Lanes>(above);
    for (int k = 0; k < Lanes; ++k) Wide::store(out + (j + k) * n + i, above[k]);
  };

  constexpr Index kStrip = 64;  // columns, so that a large matrix is read from cache both ways
  for (Index first = 0; first < rows.end; first += kStrip) {
    if (first > 0) stop_if_asked();
    for (Index i = std::max(first, rows.begin); i < rows.end; i += Lanes) {
      for (Index j = first; j < std::min(first + kStrip, i + 1); j += Lanes) mirror(i, j);
    }
  }
  for (int lane = 0; lane < Lanes; ++lane) {
    gap = {std::max<double>(gap.apart, apart[lane]), std::max<double>(gap.size, size[lane]),
           gap.poison + poison[lane]};
  }
  return gap;
}

template <class Number>
Gap mirror_all(const Panel& matrix, double* out) {
  const Index whole = matrix.col_stride == 1 ? matrix.rows / kLanes * kLanes : 0;
  const Gap gap = mirror_rows<kLanes, Number>(matrix, {0, whole}, out, {});
  return mirror_rows<1, Number>(matrix, {whole, matrix.rows}, out, gap);
}

}  // namespace

double symmetrize(Panel matrix, double* out) {
  if (matrix.row_stride == 1) matrix = matrix.transposed();
  const Gap gap = matrix.single ? mirror_all<float>(matrix, out) : mirror_all<double>(matrix, out);
  return gap.poison + (gap.apart > 0.0 ? gap.apart / gap.size : 0.0);
}

}  // namespace lrpd
