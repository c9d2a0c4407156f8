#include "lrpd/diagonals/scalar_riccati.hpp"

#include <cmath>

#include "lrpd/rows/parallel.hpp"

namespace lrpd {
namespace {

// x ↦ (x (e + g (λ + a)) + g q) / (e + g (λ − a) + g s x), with λ² = a² + q s, e = exp(−2 λ h)
// and g = (1 − e) / 2λ. Every term is positive, so nothing cancels at any h.
double advance(double x, double a, double q, double s, double h) {
  if (x == 0.0 && q == 0.0) return 0.0;
  const double product = q * s, rate = std::sqrt(a * a + product), exponent = 2.0 * rate * h;
  const bool brief = exponent < 0.5;
  const double lost = brief ? -std::expm1(-exponent) : 0.0;
  const double e = brief ? 1.0 - lost : std::exp(-exponent);
  const double g = exponent > 1e-17 ? (brief ? lost : 1.0 - e) / (2.0 * rate) : h;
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
  return reduce_rows(x.rows, 200, [&] { return Advancer{&x, &a, &q, &s, h, out}; }).finite;
}

}  // namespace lrpd
