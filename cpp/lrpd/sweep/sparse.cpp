#include "lrpd/sweep/sparse.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {
namespace {

constexpr int kStripVectors = 4;

// One strip of columns, `Vectors` wide. Rows of x cannot be read past their end, so the last
// vector of the strip overlaps its neighbour instead.
template <int Lanes, int Vectors>
void gather_strip(Csr matrix, Rows range, const double* weights, Block x, Target out,
                  Prefetcher* prefetcher) {
  using Wide = Simd<Lanes>;
  const auto offset = [&](int v) { return v + 1 < Vectors ? v * Lanes : x.cols - Lanes; };
  Index entry = matrix.starts[range.begin];
  Cursor ahead = row_cursor(prefetcher, matrix.starts[range.end] - entry, x.cols);
  for (Index i = range.begin; i < range.end; ++i) {
    typename Wide::Vec sums[Vectors] = {};
    for (const Index end = matrix.starts[i + 1]; entry < end; ++entry) {
      ahead.step();
      const Index column = matrix.indices[entry];
      const double value = weights ? matrix.values[entry] * weights[column] : matrix.values[entry];
      for (int v = 0; v < Vectors; ++v) sums[v] += value * Wide::load(x.row(column) + offset(v));
    }
    for (int v = 0; v < Vectors; ++v) Wide::store(out.row(i - range.begin) + offset(v), sums[v]);
  }
}

// In plain numbers: GCC keeps a vector of one lane in memory, which is slower.
void gather_column(Csr matrix, Rows range, const double* weights, Block x, Target out) {
  Index entry = matrix.starts[range.begin];
  for (Index i = range.begin; i < range.end; ++i) {
    double sum = 0.0;
    for (const Index end = matrix.starts[i + 1]; entry < end; ++entry) {
      const Index column = matrix.indices[entry];
      const double value = weights ? matrix.values[entry] * weights[column] : matrix.values[entry];
      sum += value * *x.row(column);
    }
    *out.row(i - range.begin) = sum;
  }
}

template <int Lanes>
void gather(const Csr& matrix, Rows range, const double* weights, Block x, Target out,
            Prefetcher* prefetcher) {
  if constexpr (Lanes > 2) {
    if (x.cols < Lanes) return gather<Lanes / 2>(matrix, range, weights, x, out, prefetcher);
  }
  constexpr decltype(&gather_strip<Lanes, 1>) strips[kStripVectors] = {
      gather_strip<Lanes, 1>, gather_strip<Lanes, 2>, gather_strip<Lanes, 3>,
      gather_strip<Lanes, 4>};
  for (Index done = 0; done < x.cols; done += kStripVectors * Lanes) {
    const Index first = std::min(done, x.cols - Lanes);
    const Index width = std::min<Index>(kStripVectors * Lanes, x.cols - first);
    strips[ceil_div(width, Lanes) - 1](matrix, range, weights,
                                       {x.data + first, x.rows, width, x.row_stride},
                                       {out.data + first, out.stride}, prefetcher);
  }
}

// The last column of the first row, if the last row is that row moved along the diagonal, as in a
// stencil. Else −1.
Index leading_column(const Csr& matrix, Rows range) {
  const std::int64_t *top = matrix.starts + range.begin, *bottom = matrix.starts + range.end - 1;
  if (top[1] - top[0] != bottom[1] - bottom[0]) return -1;
  Index lead = -1;
  for (Index n = 0; n < top[1] - top[0]; ++n) {
    const Index column = matrix.indices[*top + n];
    if (matrix.indices[*bottom + n] != column + range.size() - 1) return -1;
    lead = std::max(lead, column);
  }
  return lead;
}

}  // namespace

void multiply_sparse(const Csr& matrix, Rows range, const double* weights, const Panel& x,
                     Target out, Prefetcher* prefetcher) {
  const Block rows = view(x, {0, x.rows});
  if (x.cols == 1) return gather_column(matrix, range, weights, rows, out);
  gather<kLanes>(matrix, range, weights, rows, out, prefetcher);
}

void prefetch_sparse(const Csr& matrix, Rows range, const double* weights, const Panel& x,
                     Prefetcher& prefetcher) {
  // The loop for one column is so short that the processor itself runs far enough ahead.
  if (x.cols == 1) return;
  const Index first = matrix.starts[range.begin], count = matrix.starts[range.end] - first;
  if (const Index lead = leading_column(matrix, range); lead >= 0) {
    // The other rows that it reads have just been read, and the processor follows such streams.
    prefetch(x, {lead, lead + range.size()}, prefetcher);
    return;
  }
  prefetcher.want(matrix.values + first, count * sizeof(double));
  // Indices are needed a block earlier still, to make this list.
  prefetcher.want(matrix.indices + first + count, count * sizeof(std::int32_t));
  prefetcher.want(matrix.starts + range.end, range.size() * sizeof(std::int64_t));
  const Block rows = view(x, {0, x.rows});
  prefetcher.want_each(matrix.indices + first, count, rows.data, rows.row_stride, rows.cols);
  for (Index entry = first; weights && entry < first + count; ++entry) {
    __builtin_prefetch(weights + matrix.indices[entry], kForReading, kSecondLevel);
  }
}

}  // namespace LRPD_WIDTH
}  // namespace lrpd
