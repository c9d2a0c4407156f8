#include "lrpd/diagonals/scalar_riccati.hpp"

#include <cmath>

#include "lrpd/rows/parallel.hpp"

namespace lrpd {
namespace {

constexpr double kBrief = 0.2;  // (λ h)², up to which seven terms are exact to rounding

// x ↦ (x (e + g (λ + a)) + g q) / (e + g (λ − a) + g s x), with λ² = a² + q s, e = exp(−2 λ h)
// and g = (1 − e) / 2λ. Every term is positive, so nothing cancels at any h.
double advance(double x, double a, double q, double s, double h) {
  if (x == 0.0 && q == 0.0) return 0.0;
  const double product = q * s, squared = a * a + product, z = squared * h * h;
  if (z < kBrief) {
    // The same divided by (1 + e) / 2, with Lambert's continued fraction for tanh(λ h) / λ.
    const double t = h * (1.0 + z * (5.0 / 39 + z * (2.0 / 715 + z * (1.0 / 135135))));
    const double one = 1.0 + z * (6.0 / 13 + z * (10.0 / 429 + z * (4.0 / 19305)));
    return (x * (one + a * t) + q * t) / (one - a * t + s * t * x);
  }
  const double rate = std::sqrt(squared), e = std::exp(-2.0 * rate * h);
  const double g = (1.0 - e) / (2.0 * rate);
  const double larger = rate + std::abs(a), smaller = larger > 0.0 ? product / larger : 0.0;
  const double plus = a > 0.0 ? larger : smaller, minus = a > 0.0 ? smaller : larger;
  return (x * (e + g * plus) + g * q) / (e + g * minus + g * s * x);
}

struct Advancer {
  const Panel *x, *a, *q, *s;
  double h;
  double* out;
  bool finite = true;

  void run(Rows range) {
    for (Index i = range.begin; i < range.end; ++i) {
      out[i] = advance((*x)[i], (*a)[i], (*q)[i], (*s)[i], h);
      finite &= std::isfinite(out[i]);
    }
  }

  void merge(const Advancer& other) { finite &= other.finite; }
};

}  // namespace

bool advance_scalar_riccati(const Panel& x, const Panel& a, const Panel& q, const Panel& s,
                            double h, double* out) {
  return reduce_rows(x.rows, 100, [&] { return Advancer{&x, &a, &q, &s, h, out}; }).finite;
}

}  // namespace lrpd
