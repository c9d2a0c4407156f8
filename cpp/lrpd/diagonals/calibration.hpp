// The mean squares of a few simulated errors, set beside the variances that a filter states.
//
// A row's ratio of the two falls into one of kRatioBins bins: eight for each octave from 2⁻¹² to
// 2¹², and one at each end for all that lies beyond.
#pragma once

#include <cstdint>
#include <utility>

#include "lrpd/rows/communicator.hpp"
#include "lrpd/rows/panel.hpp"

namespace lrpd {

inline constexpr int kRatioOctaves = 12;  // on each side of 1
inline constexpr int kRatioBits = 3;      // of the mantissa, which split an octave
inline constexpr Index kRatioBins = (2 * kRatioOctaves << kRatioBits) + 2;

// The kRatioBins − 1 ratios at which a new bin begins.
void write_ratio_edges(double* edges);

struct RatioCounts {
  double* squares;     // for each row, the mean square of its errors
  std::uint8_t* bins;  // for each row, its bin
  double* counts;      // for each bin, its number of rows
  double* pooled;      // for each column, the sum of its squares over the variances
};

// A row with neither error nor variance has the ratio 1, and is not counted. One whose ratio is
// above `cap` is pooled as if it were `cap`. Returns whether the squares are finite.
bool count_ratios(const Panel& errors, const double* variances, double cap, RatioCounts out,
                  const Communicator& comm);

// For each bin, the posterior mean of a row's true ratio. Its distribution over the `size`
// candidates, whose middle one is 1, is fitted to the `counts` by expectation–maximisation, as if
// they came from so many `independent` rows. `likelihoods` is kRatioBins × size.
void posterior_ratios(const double* counts, const double* likelihoods, const double* candidates,
                      Index size, double independent, double* ratios);

// The mean of the tops over that of the bottoms, or over 1 if those are null, and its standard
// error. That is infinite if the bottoms vanish beside the tops, and NaN if they are not finite.
std::pair<double, double> ratio_of_means(const double* tops, const double* bottoms, Index count);

struct Corrected {
  double* variances;
  double* scale;     // of each row and column of the covariance, by which a variance falls
  double* diagonal;  // the diagonal part, scaled likewise, plus what a variance rises by
};

// Each variance is multiplied by its bin's entry of `ratios`, or in the end bins replaced by the
// mean square. `diagonal` is one column. Returns the sum of the variances, before and after.
std::pair<double, double> correct_variances(const double* squares, const double* variances,
                                            const double* ratios, const Panel& diagonal,
                                            Corrected out, const Communicator& comm);

}  // namespace lrpd
