#include "lrpd/cores/bases.hpp"

#include <cmath>

#include "lrpd/cores/rounding.hpp"
#include "lrpd/cores/semidefinite.hpp"

namespace lrpd {

std::pair<Small, double> remainder_mix(const Small& overlap, const Small& gram) {
  if (std::isnan(largest(gram))) throw Overflow{};
  const Vector scale =
      gram.diagonal().unaryExpr([](double x) { return x > 0.0 ? 1.0 / std::sqrt(x) : 0.0; });
  const Small outside = gram - product(transposed(overlap), overlap);
  const auto [values, vectors] = eigh(scale.asDiagonal() * outside * scale.asDiagonal());
  const Vector lengths = values.cwiseMax(kChainRounding).cwiseSqrt();
  return {scale.asDiagonal() * vectors * lengths.cwiseInverse().asDiagonal(), values[0]};
}

Small widened_mix(const Small& own, const Small& overlap, const Small& mix) {
  Small both(own.rows() + mix.rows(), own.cols() + mix.cols());
  both << own, -product(own, product(overlap, mix)), Small::Zero(mix.rows(), own.cols()), mix;
  return both;
}

double cancellation(const Small& own, const Small& overlap, const Small& mix) {
  const Vector lengths = inverse(own).colwise().norm();  // of the columns of A
  const Small terms = lengths.asDiagonal() * product(own, product(overlap, mix));
  return terms.colwise().squaredNorm().maxCoeff();
}

// The eigenvalues that are merged are consecutive: some are kept from each end.
std::pair<std::vector<Index>, double> isotropic_truncation(const Vector& values, double rest,
                                                           Index unlisted, Index rank) {
  const Index count = values.size(), merged = count - rank;
  const double outside = unlisted ? rest / unlisted : 0.0;
  const double size = std::max(values.cwiseAbs().maxCoeff(), std::abs(outside));
  const double unit = size > 0.0 ? size : 1.0;
  Index lowest = 0;
  double least = HUGE_VAL, common = 0.0;
  for (Index first = 0; first <= rank; ++first) {
    const auto part = values.segment(first, merged).array();
    const double mean = (part.sum() + unlisted * outside) / (merged + unlisted);
    const double error =
        ((part - mean) / unit).square().sum() + unlisted * std::pow((mean - outside) / unit, 2);
    if (error < least) std::tie(least, lowest, common) = std::tuple(error, first, mean);
  }
  if (least == HUGE_VAL) throw Overflow{};
  std::vector<Index> keep;
  for (Index i = count - 1; i >= lowest + merged; --i) keep.push_back(i);
  for (Index i = 0; i < lowest; ++i) keep.push_back(i);
  return {keep, std::max(common, 0.0)};
}

Small exponential_retraction(const Vector& values, const Small& vectors, const Small& x) {
  const Vector lengths = values.cwiseSqrt();
  const Small root = vectors * lengths.asDiagonal();
  const Small dual = vectors * lengths.cwiseInverse().asDiagonal();
  const auto [rates, axes] = eigh(congruence(transposed(dual), x));
  const Vector growth = rates.unaryExpr([](double rate) { return std::exp(rate); });
  return from_spectrum(growth, product(root, axes));
}

}  // namespace lrpd
