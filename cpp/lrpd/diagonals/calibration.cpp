#include "lrpd/diagonals/calibration.hpp"

#include <cmath>
#include <limits>

#include "lrpd/rows/parallel.hpp"
#include "lrpd/tiles/panels.hpp"

namespace lrpd {
namespace {

constexpr int kDroppedBits = 52 - kRatioBits;
constexpr std::int64_t kFirstEdge = (1023 - kRatioOctaves) << kRatioBits;
// Keeps the reciprocal of a variance of zero finite.
constexpr double kTinyVariance = 1e8 * std::numeric_limits<double>::min();

// The leading bits of a positive number count up as its logarithm does.
Index bin_of(double square, double variance) {
  const double ratio = (square + kTinyVariance) / (variance + kTinyVariance);
  std::int64_t bits;
  std::memcpy(&bits, &ratio, sizeof bits);
  return std::clamp<Index>((bits >> kDroppedBits) - kFirstEdge + 1, 0, kRatioBins - 1);
}

struct Counter {
  Block errors;
  const double* variances;
  double cap;
  double* squares;
  std::uint8_t* bins;
  std::vector<double> counts = std::vector<double>(kRatioBins);
  Scratch pooled{1, errors.cols};
  double total = 0.0;

  void run(Rows range) {
    const Index count = errors.cols, whole = count / kLanes * kLanes;
    const double share = 1.0 / static_cast<double>(count), least_share = 1.0 / cap;
    double* __restrict sums = pooled.target().data;
    double sum = 0.0;
    for (Index i = range.begin; i < range.end; ++i) {
      const double* row = errors.row(i);
      Vec lanes{};
      for (Index j = 0; j < whole; j += kLanes) lanes += load(row + j) * load(row + j);
      double square = sum_lanes(lanes);
      for (Index j = whole; j < count; ++j) square += row[j] * row[j];
      sum += squares[i] = square *= share;
      const Index bin = bin_of(square, variances[i]);
      bins[i] = static_cast<std::uint8_t>(bin);
      if (square + variances[i] < kTinyVariance) continue;

      counts[bin] += 1.0;
      const double weight = 1.0 / std::max(variances[i], least_share * square);
      for (Index j = 0; j < whole; j += kLanes) {
        store(sums + j, load(sums + j) + weight * (load(row + j) * load(row + j)));
      }
      for (Index j = whole; j < count; ++j) sums[j] += weight * (row[j] * row[j]);
    }
    total += sum;
  }

  void merge(const Counter& other) {
    total += other.total;
    for (Index bin = 0; bin < kRatioBins; ++bin) counts[bin] += other.counts[bin];
    for (Index j = 0; j < errors.cols; ++j) pooled.target().data[j] += other.pooled(0, j);
  }
};

struct Corrector {
  const double *squares, *variances, *ratios;
  Panel diagonal;
  Corrected out;
  double before = 0.0, after = 0.0;

  void run(Rows range) {
    double roots[kRatioBins], old_sum = 0.0, new_sum = 0.0;
    for (Index bin = 0; bin < kRatioBins; ++bin) roots[bin] = std::sqrt(std::min(ratios[bin], 1.0));
    for (Index i = range.begin; i < range.end; ++i) {
      const double square = squares[i], stated = variances[i];
      const Index bin = bin_of(square, stated);
      const double corrected = bin == 0 || bin == kRatioBins - 1 ? square : ratios[bin] * stated;
      const double scale = bin == 0                ? std::sqrt(square / stated)
                           : bin == kRatioBins - 1 ? 1.0
                                                   : roots[bin];
      out.variances[i] = corrected;
      out.scale[i] = scale;
      out.diagonal[i] = scale * scale * diagonal[i] + std::max(corrected - stated, 0.0);
      old_sum += stated;
      new_sum += corrected;
    }
    before += old_sum;
    after += new_sum;
  }

  void merge(const Corrector& other) {
    before += other.before;
    after += other.after;
  }
};

constexpr Index kWorkPerNumber = 8;  // read from memory, in multiply-adds
constexpr Index kWorkPerRow = 64;    // its divisions, and its entries of the vectors

}  // namespace

void write_ratio_edges(double* edges) {
  for (Index bin = 0; bin + 1 < kRatioBins; ++bin) {
    const std::int64_t bits = (kFirstEdge + bin) << kDroppedBits;
    std::memcpy(edges + bin, &bits, sizeof bits);
  }
}

bool count_ratios(const Panel& errors, const double* variances, double cap, RatioCounts out,
                  const Communicator& comm) {
  Counter counted = reduce_rows(errors.rows, kWorkPerRow + kWorkPerNumber * errors.cols, [&] {
    return Counter{view(errors, {0, errors.rows}), variances, cap, out.squares, out.bins};
  });
  std::vector<double>& sums = counted.counts;
  for (Index j = 0; j < errors.cols; ++j) sums.push_back(counted.pooled(0, j));
  sums.push_back(counted.total);
  comm.add(sums.data(), static_cast<Index>(sums.size()));
  std::copy_n(sums.begin(), kRatioBins, out.counts);
  std::copy_n(sums.begin() + kRatioBins, errors.cols, out.pooled);
  return std::isfinite(sums.back());
}

void posterior_ratios(const double* counts, const double* likelihoods, const double* candidates,
                      Index size, double independent, double* ratios) {
  constexpr int kRounds = 30;  // more would mostly fit the noise
  std::vector<Index> bins;
  double total = 0.0;
  for (Index bin = 1; bin + 1 < kRatioBins; ++bin) {
    if (counts[bin] > 0.0) bins.push_back(bin);
    total += counts[bin];
  }
  const Index whole = size / kLanes * kLanes;
  const auto expected = [&](Index bin, const std::vector<double>& weights) {
    const double* const row = likelihoods + bin * size;
    Vec lanes{};
    for (Index j = 0; j < whole; j += kLanes) lanes += load(row + j) * load(&weights[j]);
    double sum = sum_lanes(lanes);
    for (Index j = whole; j < size; ++j) sum += row[j] * weights[j];
    return sum;
  };
  std::vector<double> weights(size, 1.0 / size), gains(size), shares(kRatioBins);
  weights[size / 2] += 1.0;
  for (int round = 0; round < kRounds; ++round) {
    for (Index bin : bins)
      shares[bin] = counts[bin] * (independent / total) / expected(bin, weights);
    std::fill(gains.begin(), gains.end(), 0.0);
    for (Index bin : bins) {
      const double share = shares[bin], *const row = likelihoods + bin * size;
      for (Index j = 0; j < size; ++j) gains[j] += share * row[j];
    }
    for (Index j = 0; j < size; ++j) weights[j] *= gains[j];
    weights[size / 2] += 1.0;  // a prior count for the stated variances
  }
  for (Index j = 0; j < size; ++j) gains[j] = weights[j] * candidates[j];
  std::fill_n(ratios, kRatioBins, 1.0);
  for (Index bin : bins) ratios[bin] = expected(bin, gains) / expected(bin, weights);
}

std::pair<double, double> ratio_of_means(const double* tops, const double* bottoms, Index count) {
  constexpr double kVanished = 1e-100;  // below which the ratio would overflow when squared
  const auto bottom = [&](Index i) { return bottoms ? bottoms[i] : 1.0; };
  double top = 0.0, size = 0.0, most = 0.0, squares = 0.0;
  for (Index i = 0; i < count; ++i) {
    top += tops[i] / count;
    size += bottom(i) / count;
    most = std::max(most, std::abs(tops[i]));
  }
  if (!std::isfinite(size + 0.0 * top)) return {NAN, NAN};
  if (!(size > kVanished * most)) return {0.0, HUGE_VAL};
  const double ratio = top / size;
  for (Index i = 0; i < count; ++i) squares += std::pow((tops[i] - ratio * bottom(i)) / size, 2);
  return {ratio, std::sqrt(squares / (count * (count - 1.0)))};
}

std::pair<double, double> correct_variances(const double* squares, const double* variances,
                                            const double* ratios, const Panel& diagonal,
                                            Corrected out, const Communicator& comm) {
  const Corrector done = reduce_rows(diagonal.rows, kWorkPerRow, [&] {
    return Corrector{squares, variances, ratios, diagonal, out};
  });
  double sums[] = {done.before, done.after};
  comm.add(sums, 2);
  return {sums[0], sums[1]};
}

}  // namespace lrpd
