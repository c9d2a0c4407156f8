#include "lrpd/symmetry.hpp"

namespace lrpd {
namespace {

// Takes the square of `Lanes` rows at (i, j) together with its mirror image.
template <int Lanes, class Number>
double mirror(const Panel& matrix, Index i, Index j, double* out) {
  using Wide = Simd<Lanes>;
  const Index n = matrix.rows, col_stride = Lanes > 1 ? 1 : matrix.col_stride;
  typename Wide::Vec below[Lanes], above[Lanes], apart{};
  const auto read = [&](auto* square, Index top, Index left) __attribute__((always_inline)) {
    const Number* from = static_cast<const Number*>(matrix.data) + top * matrix.row_stride;
    for (int k = 0; k < Lanes; ++k, from += matrix.row_stride) {
      typename Wide::Vec row{};
      for (int lane = 0; lane < Lanes; ++lane) row[lane] = from[(left + lane) * col_stride];
      square[k] = row;
    }
  };
  read(below, i, j);
  read(above, j, i);
  if constexpr (Lanes > 1) interleave<Lanes>(above);
  for (int k = 0; k < Lanes; ++k) {
    const auto gap = below[k] > above[k] ? below[k] - above[k] : above[k] - below[k];
    apart = gap > apart ? gap : apart;
    above[k] = below[k] == above[k] ? below[k] : 0.5 * below[k] + 0.5 * above[k];
  }
  if (out) {
    for (int k = 0; k < Lanes; ++k) Wide::store(out + (i + k) * n + j, above[k]);
    if constexpr (Lanes > 1) interleave<Lanes>(above);
    for (int k = 0; k < Lanes; ++k) Wide::store(out + (j + k) * n + i, above[k]);
  }
  double most = 0.0;
  for (int lane = 0; lane < Lanes; ++lane) most = std::max<double>(most, apart[lane]);
  return most;
}

// The lower triangle in these rows.
template <int Lanes, class Number>
double mirror_rows(const Panel& matrix, Rows rows, double* out) {
  constexpr Index kStrip = 64;  // columns, so that a large matrix is read from cache both ways
  double apart = 0.0;
  for (Index first = 0; first < rows.end; first += kStrip) {
    if (first > 0) stop_if_asked();
    for (Index i = std::max(first, rows.begin); i < rows.end; i += Lanes) {
      for (Index j = first; j < std::min(first + kStrip, i + 1); j += Lanes) {
        apart = std::max(apart, mirror<Lanes, Number>(matrix, i, j, out));
      }
    }
  }
  return apart;
}

template <class Number>
double mirror_all(const Panel& matrix, double* out) {
  const Index whole = matrix.col_stride == 1 ? matrix.rows / kLanes * kLanes : 0;
  return std::max(mirror_rows<kLanes, Number>(matrix, {0, whole}, out),
                  mirror_rows<1, Number>(matrix, {whole, matrix.rows}, out));
}

}  // namespace

double symmetrize(Panel matrix, double* out) {
  if (matrix.row_stride == 1) matrix = matrix.transposed();
  return matrix.single ? mirror_all<float>(matrix, out) : mirror_all<double>(matrix, out);
}

}  // namespace lrpd
