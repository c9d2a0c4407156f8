// Forward and back substitution with a sparse triangular matrix.
#include <algorithm>
#include <array>
#include <utility>

#include "lrpd/rows/interrupt.hpp"
#include "lrpd/simd/vectors.hpp"
#include "lrpd/sweep/csr.hpp"

namespace lrpd {
namespace {

constexpr int kWidestStrip = 16;  // columns of the right-hand side that are held in registers

// Exactly `Cols` numbers in ever narrower vectors, since a neighbouring row must not be written.
template <int Cols>
struct Strip {
  static constexpr int kWidth = std::min(kLanes, Cols >= 8 ? 8 : Cols >= 4 ? 4 : 2);
  typename Simd<kWidth>::Vec head;
  Strip<Cols - kWidth> tail;

  static Strip load(const double* from) {
    return {Simd<kWidth>::load(from), Strip<Cols - kWidth>::load(from + kWidth)};
  }
  void store(double* to) const { Simd<kWidth>::store(to, head), tail.store(to + kWidth); }
  Strip minus(double by, const Strip& x) const {
    return {head - by * x.head, tail.minus(by, x.tail)};
  }
  Strip over(double pivot) const { return {head / pivot, tail.over(pivot)}; }
};

template <>
struct Strip<1> {
  double value;

  static Strip load(const double* from) { return {*from}; }
  void store(double* to) const { *to = value; }
  Strip minus(double by, const Strip& x) const { return {value - by * x.value}; }
  Strip over(double pivot) const { return {value / pivot}; }
};

template <>
struct Strip<0> {
  static Strip load(const double*) { return {}; }
  void store(double*) const {}
  Strip minus(double, const Strip&) const { return {}; }
  Strip over(double) const { return {}; }
};

// Row i of T x = b, for `Cols` columns of x, whose rows lie `stride` apart.
template <int Cols>
void substitute(Csr triangle, Index i, double pivot, double* x, Index stride) {
  const auto minus = [&](const Strip<Cols>& sum, Index entry) {
    const double* known = x + triangle.indices[entry] * stride;
    return sum.minus(triangle.values[entry], Strip<Cols>::load(known));
  };
  // Two sums, so that a subtraction need not wait for the one before it.
  Strip<Cols> even = Strip<Cols>::load(x + i * stride), odd{};
  odd.store(x + i * stride);  // a zero takes the diagonal entry out of the product
  Index entry = triangle.starts[i];
  const Index end = triangle.starts[i + 1];
  for (; entry + 1 < end; entry += 2) even = minus(even, entry), odd = minus(odd, entry + 1);
  if (entry < end) even = minus(even, entry);
  even.minus(-1.0, odd).over(pivot).store(x + i * stride);
}

// Column i of Tᵀx = b: solves for that row of x, and removes it from the other equations.
template <int Cols>
void eliminate(Csr triangle, Index i, double pivot, double* x, Index stride) {
  const Strip<Cols> solved = Strip<Cols>::load(x + i * stride).over(pivot);
  for (Index entry = triangle.starts[i], end = triangle.starts[i + 1]; entry < end; ++entry) {
    double* const other = x + triangle.indices[entry] * stride;
    Strip<Cols>::load(other).minus(triangle.values[entry], solved).store(other);
  }
  solved.store(x + i * stride);
}

template <int... Fewer>
constexpr auto strips(std::integer_sequence<int, Fewer...>) {
  return std::array{std::array{substitute<Fewer + 1>...}, std::array{eliminate<Fewer + 1>...}};
}

}  // namespace

void solve_triangle(const Csr& triangle, bool is_lower, bool transposed, const double* diagonal,
                    double* b, Index cols) {
  static constexpr auto kStrips = strips(std::make_integer_sequence<int, kWidestStrip>());
  for (Index n = 0; n < triangle.rows; ++n) {
    if (n % 1024 == 0) stop_if_asked();
    const Index i = is_lower != transposed ? n : triangle.rows - 1 - n;
    for (Index done = 0; done < cols; done += kWidestStrip) {
      const Index width = std::min<Index>(kWidestStrip, cols - done);
      kStrips[transposed][width - 1](triangle, i, diagonal[i], b + done, cols);
    }
  }
}

}  // namespace lrpd
