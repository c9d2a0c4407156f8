#include "lrpd/diagonals/conditioning.hpp"

#include <cmath>
#include <limits>

#include "lrpd/rows/entries.hpp"

namespace lrpd {

double condition_diagonal(const Panel& diagonal, const Points& sensors, double* precision,
                          double* left, double* posterior, const Communicator& comm) {
  const auto& [cells, gains, noise, count] = sensors;
  const double one = 1.0;
  copy_column({&one, diagonal.rows, 1, 0}, left, Communicator{});
  copy_column(diagonal, posterior, Communicator{});
  for (Index i = 0; i < count; ++i)
    precision[i] = gains[i] * gains[i] * posterior[cells[i]] + noise[i];
  const auto [range, logdet] = invert_diagonal(precision, count, precision, comm);
  if (std::isnan(range.most)) return std::numeric_limits<double>::infinity();
  if (range.least < std::numeric_limits<double>::min())
    return std::numeric_limits<double>::quiet_NaN();
  for (Index i = 0; i < count; ++i) posterior[cells[i]] *= left[cells[i]] = noise[i] * precision[i];
  return logdet;
}

}  // namespace lrpd
