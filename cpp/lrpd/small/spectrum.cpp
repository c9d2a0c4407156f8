// Householder's reduction to a tridiagonal matrix, then the implicit QL iteration. Each O(n³) part
// is arranged as sums of whole rows, which makes it vector work.
#include "lrpd/small/spectrum.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

#include "lrpd/tiles/block.hpp"

namespace lrpd {
namespace {

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
// Beside a largest entry of about one. Squares of anything larger are normal numbers.
constexpr double kNegligible = 1e-145;

// out = Σ weights[i] · row i, over the leading size × size part.
void combine_rows(Target matrix, Index size, const double* weights, double* out) {
  for (Index j = 0; j < size; j += kLanes) {
    Vec sums[4] = {};
    Index i = 0;
    for (; i + 4 <= size; i += 4) {
      for (int k = 0; k < 4; ++k) sums[k] += weights[i + k] * load(matrix.row(i + k) + j);
    }
    for (; i < size; ++i) sums[0] += weights[i] * load(matrix.row(i) + j);
    store(out + j, (sums[0] + sums[1]) + (sums[2] + sums[3]));
  }
}

double dot(const double* x, const double* y, Index size) {
  Vec sum{};
  for (Index j = 0; j < size; j += kLanes) sum += first_lanes(load(x + j) * load(y + j), size - j);
  return sum_lanes(sum);
}

// Leaves in row k of `a` the v of the reflection I − v vᵀ that cleared that row, padded with zeros.
void tridiagonalize(Target a, Index n, double* diagonal, double* beside, double* w) {
  for (Index k = n - 1; k > 0; --k) {
    double* const v = a.row(k);
    diagonal[k] = v[k];
    const double last = beside[k - 1] = v[k - 1], others = dot(v, v, k - 1);
    const bool is_clear = others < kNegligible * kNegligible;
    std::fill(v + (is_clear ? 0 : k), v + padded(k), 0.0);
    if (is_clear) continue;

    const double length = std::copysign(std::sqrt(others + last * last), last);
    beside[k - 1] = -length;
    v[k - 1] += length;
    const double scale = 1.0 / std::sqrt(length * v[k - 1]);
    for (Index j = 0; j < k; j += kLanes) store(v + j, scale * load(v + j));

    combine_rows(a, k, v, w);
    const double half = 0.5 * dot(v, w, k);
    for (Index j = 0; j < k; j += kLanes) store(w + j, load(w + j) - half * load(v + j));
    for (Index j = 0; j < k; j += kLanes) {
      const Vec vj = load(v + j), wj = load(w + j);
      for (Index i = 0; i < k; ++i) store(a.row(i) + j, load(a.row(i) + j) - v[i] * wj - w[i] * vj);
    }
  }
  diagonal[0] = a.row(0)[0];
}

// Turns a zero `q` into the transposed product of the reflections.
void accumulate(Target reflections, Index n, Target q, double* w) {
  for (Index k = 0; k < n; ++k) {
    const double* const v = reflections.row(k);
    combine_rows(q, k, v, w);
    for (Index j = 0; j < k; j += kLanes) {
      const Vec wj = load(w + j);
      for (Index i = 0; i < k; ++i) store(q.row(i) + j, load(q.row(i) + j) - v[i] * wj);
    }
    q.row(k)[k] = 1.0;
  }
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < i; ++j) std::swap(q.row(i)[j], q.row(j)[i]);
  }
}

void rotate(double* x, double* y, Index size, double c, double s) {
  for (Index j = 0; j < size; j += kLanes) {
    const Vec first = load(x + j), second = load(y + j);
    store(x + j, c * first - s * second);
    store(y + j, s * first + c * second);
  }
}

// One QL step with Wilkinson's shift, on rows `top` to `bottom` of the tridiagonal matrix (d, e).
void chase(double* d, double* e, Index top, Index bottom, Target vectors, Index n) {
  const double gap = 0.5 * (d[top + 1] - d[top]);
  const double root = std::copysign(std::sqrt(gap * gap + e[top] * e[top]), gap);
  double pivot = d[bottom] - d[top] + e[top] * (e[top] / (gap + root));
  double c = 1.0, s = 1.0, moved = 0.0;
  for (Index i = bottom - 1; i >= top; --i) {
    const double bulge = s * e[i], kept = c * e[i], square = bulge * bulge + pivot * pivot;
    const double length =
        square > kNegligible * kNegligible ? std::sqrt(square) : std::hypot(bulge, pivot);
    const double lower = d[i + 1] - moved;
    e[i + 1] = length;
    if (length == 0.0) {  // underflow has split the matrix here
      d[i + 1] = lower;
      e[bottom] = 0.0;
      return;
    }
    s = bulge / length;
    c = pivot / length;
    const double mixed = (d[i] - lower) * s + 2.0 * kept * c;
    moved = s * mixed;
    d[i + 1] = lower + moved;
    pivot = c * mixed - kept;
    rotate(vectors.row(i), vectors.row(i + 1), n, c, s);
  }
  d[top] -= moved;
  e[top] = pivot;
  e[bottom] = 0.0;
}

bool diagonalize(double* d, double* e, Index n, Target vectors, Index length) {
  const auto is_coupled = [&](Index i) {
    return std::abs(e[i]) > 0.5 * kEpsilon * (std::abs(d[i]) + std::abs(d[i + 1])) + kNegligible;
  };
  Index steps_left = 30 * n;
  for (Index top = 0; top < n - 1;) {
    Index bottom = top;
    while (bottom < n - 1 && is_coupled(bottom)) ++bottom;
    if (bottom == top) {
      ++top;
    } else if (steps_left-- > 0) {
      chase(d, e, top, bottom, vectors, length);
    } else {
      return false;
    }
  }
  return true;
}

}  // namespace

bool symmetric_eigen(const double* matrix, Index n, double* values, double* vectors) {
  double largest = 0.0;
  for (Index i = 0; i < n * n; ++i) {
    if (!std::isfinite(matrix[i])) return false;
    largest = std::max(largest, std::abs(matrix[i]));
  }
  // A power of two, so that a diagonal matrix gets its own entries back.
  const double unit = std::ldexp(1.0, std::max(std::ilogb(largest), -1000)), scale = 1.0 / unit;

  Scratch space(2 * n + 3, padded(n));
  const Target a = space.target(), rows{a.row(n), a.stride};
  double *const d = a.row(2 * n), *const e = a.row(2 * n + 1), *const work = a.row(2 * n + 2);
  // Reversed: callers tend to put large entries first, and QL is most accurate with them last.
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j <= i; ++j) {
      a.row(n - 1 - i)[n - 1 - j] = a.row(n - 1 - j)[n - 1 - i] = scale * matrix[i * n + j];
    }
  }
  tridiagonalize(a, n, d, e, work);
  const Index length = vectors ? n : 0;  // of the eigenvectors
  accumulate(a, length, rows, work);
  if (!diagonalize(d, e, n, rows, length)) return false;

  std::vector<Index> order(n);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(),
            [&](Index i, Index j) { return d[i] < d[j] || (d[i] == d[j] && i > j); });
  for (Index j = 0; j < n; ++j) {
    values[j] = unit * d[order[j]];
    for (Index i = 0; i < length; ++i) vectors[i * n + j] = rows.row(order[j])[n - 1 - i];
  }
  return true;
}

}  // namespace lrpd
