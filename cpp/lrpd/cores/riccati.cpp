#include "lrpd/cores/riccati.hpp"

#include <cmath>
#include <vector>

#include "lrpd/cores/rounding.hpp"
#include "lrpd/cores/semidefinite.hpp"

namespace lrpd {
namespace {

constexpr int kMostDegree = 20;   // of Taylor's series, which is right to rounding at a norm of 1
constexpr int kMostRepeated = 6;  // doublings replaced by repetition, which stays semi-definite

double one_norm(const Small& matrix) {
  Eigen::RowVectorXd sums = Eigen::RowVectorXd::Zero(matrix.cols());
  for (const auto& row : matrix.rowwise()) sums += row.cwiseAbs();
  return sums.allFinite() ? sums.maxCoeff() : HUGE_VAL;
}

int halvings_below_one(double size) {
  if (!std::isfinite(size)) throw Overflow{};
  return size < 1.0 ? 0 : std::ilogb(size) + 1;
}

Small applied(const Flow& flow, const Small& x) {
  const auto& [f, g, w] = flow;
  const Small root = square_root(x), moved = product(f, root);
  const Small information = congruence(transposed(root), g);
  // Where the information is large, its rounding errors may be negative beside the identity.
  if (largest(information) < kMostMagnification) {
    if (const auto lower = cholesky(plus_identity(information, 1.0))) {
      const Small half = solve_lower(*lower, transposed(moved));
      return w + symmetric(product(transposed(half), half));
    }
  }
  const auto [values, vectors] = eigh(information);
  return w + from_spectrum((1.0 + values.array().max(0.0)).inverse(), product(moved, vectors));
}

// The map Δ ↦ flow(X + Δ) − X, whose F is the closed loop at X.
Flow about(const Flow& flow, const Small& x) {
  const auto& [f, g, w] = flow;
  const Small left = inverse(plus_identity(product(x, g), 1.0)), loop = product(f, left);
  return {loop, symmetric(product(g, left)),
          symmetric(w + product(product(loop, x), transposed(f)) - x)};
}

}  // namespace

// Taylor's series by the scheme of Paterson and Stockmeyer, with scaling and squaring.
Small exponential(const Small& matrix, bool rotated) {
  const double norm = one_norm(matrix);
  const int squarings = halvings_below_one(norm);
  int degree = rotated ? 1 : kMostDegree;
  const double reach = std::ldexp(norm, -squarings);
  for (double term = reach; term > kEps && degree < kMostDegree;) term *= reach / ++degree;
  const int width = std::ceil(std::sqrt(degree)), groups = ceil_div(degree, width);

  std::vector<double> weights{1.0};
  for (int k = 1; k <= width * groups; ++k) weights.push_back(weights.back() / k);
  std::vector<Small> powers{std::ldexp(1.0, -squarings) * matrix};
  for (int k = 1; k < width; ++k) powers.push_back(product(powers.back(), powers[0]));
  Small sum = weights.back() * powers.back();
  for (int first = width * (groups - 1); first >= 0; first -= width) {
    for (int k = width - 1; k > 0; --k) sum += weights[first + k] * powers[k - 1];
    sum.diagonal().array() += weights[first];
    if (first > 0) sum = product(sum, powers.back());
  }
  for (int k = 0; k < squarings; ++k) sum = product(sum, sum);
  return sum;
}

double riccati_stiffness(const Small& a, const Small& q, const Small& s, double h) {
  const double stiffness = h * (one_norm(a) + std::sqrt(one_norm(q)) * std::sqrt(one_norm(s)));
  if (!std::isfinite(stiffness)) throw Overflow{};
  return stiffness;
}

std::pair<Small, double> hamiltonian(const Small& a, const Small& q, const Small& s, double h) {
  const double noise = one_norm(q), gain = one_norm(s);
  double unit = !gain ? noise * h : noise ? std::sqrt(noise) / std::sqrt(gain) : 1.0 / gain / h;
  if (unit == 0.0) unit = 1.0;
  const Index n = a.rows();
  Small result(2 * n, 2 * n);
  result << h * a, h / unit * q, h * unit * s, -h * a.transpose();
  return {std::move(result), unit};
}

std::pair<Flow, int> short_flow(const Small& a, const Small& q, const Small& s, double h,
                                bool rotated) {
  const Index n = a.rows();
  const int doublings = halvings_below_one(riccati_stiffness(a, q, s, h));
  const auto [generator, unit] = hamiltonian(a, q, s, std::ldexp(h, -doublings));
  const Small whole = exponential(generator, rotated),
              back = inverse(whole.bottomRightCorner(n, n));
  const Small above = whole.topRightCorner(n, n), below = whole.bottomLeftCorner(n, n);
  return {{back.transpose(), symmetric(product(back, below)) / unit,
           symmetric(product(above, back)) * unit},
          doublings};
}

Flow doubled(const Flow& flow) {
  const auto& [f, g, w] = flow;
  const Index n = f.rows();
  Small both(n, 2 * n);
  both << f, w;
  both = solve(plus_identity(product(w, g), 1.0), both);
  const Small carried = both.leftCols(n), noise = both.rightCols(n);
  return {product(f, carried), symmetric(g + product(product(transposed(f), g), carried)),
          symmetric(w + product(product(f, noise), transposed(f)))};
}

Flow unscaled(const Flow& flow, const Vector& scale) {
  const auto& [f, g, w] = flow;
  const Vector inverse = scale.cwiseInverse();
  const auto up = scale.asDiagonal(), down = inverse.asDiagonal();
  return {up * f * down, down * g * down, up * w * up};
}

// Doubling squares the growth of an unstable mode. Once that is large, the flow is repeated.
Small repeated_flow(Flow flow, Small x, int doublings, const std::optional<Vector>& scale) {
  const auto growth = [&] { return largest(std::get<0>(flow)); };
  for (; doublings > 0 && 0.0 < growth() && growth() < kMostMagnification; --doublings) {
    flow = doubled(flow);
  }
  if (scale) flow = unscaled(flow, *scale);
  const int replaced = std::min(doublings, kMostRepeated);
  for (int n = 0; n < 1 << replaced; ++n) {
    const Small previous = std::exchange(x, applied(flow, x));
    if (doublings == 0 || largest(x - previous) <= kSumRounding * largest(x)) return x;
  }
  if (replaced == doublings) return x;
  flow = about(flow, x);  // the closed loop need not grow, although the open loop does
  for (int n = 0; n < replaced; ++n) flow = doubled(flow);
  for (int n = replaced; n < doublings; ++n) {
    const Small change = std::get<2>(flow);
    x += change;
    if (largest(change) <= kSumRounding * largest(x)) break;
    if (!(growth() < kMostMagnification * kMostMagnification)) throw Overflow{};
    flow = doubled(about(flow, change));
  }
  return x;
}

Small defect_corrected(const Small& x, const Small& computed, const Small& exact,
                       double least_scale) {
  // Any root of `computed` serves, unless some of its eigenvalues must be raised.
  Small root = cholesky(computed).value_or(Small()), dual = invert_lower(root);
  Vector raised = Vector::Zero(x.rows());
  const double most = std::max(computed.trace(), least_scale);
  if (root.size() == 0 || !(dual.squaredNorm() * most < 1.0 / kLooseRounding)) {
    const auto [values, vectors] = eigh(computed);
    const double floor = kLooseRounding * std::max(values.maxCoeff(), least_scale);
    const Vector lengths = values.cwiseMax(floor).cwiseSqrt();
    root = vectors * lengths.asDiagonal();
    dual = lengths.cwiseInverse().asDiagonal() * vectors.transpose();
    raised = (1.0 - values.array() / floor).max(0.0);
  }
  Small relative = congruence(dual, x);
  relative.diagonal() += raised;
  const auto [ratios, axes] = eigh(relative);
  const Small shares = from_spectrum(ratios.cwiseMax(0.0).cwiseMin(1.0), axes);
  const Small defect = exact - computed;
  return x + congruence(product(product(root, shares), dual), defect);
}

}  // namespace lrpd
