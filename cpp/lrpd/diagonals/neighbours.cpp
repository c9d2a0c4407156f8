#include "lrpd/diagonals/neighbours.hpp"

#include <algorithm>
#include <cmath>

#include "lrpd/rows/parallel.hpp"

namespace lrpd {
namespace {

constexpr Index kNeighbours = 16;     // the nearest screen the rest, and the cost is cubic
constexpr double kRedundant = 1e-12;  // of an observation's variance, that the others leave

struct Explainer {
  const Csr *G, *W;
  const double* variances;
  double* out;

  struct Neighbour {
    double worth, covariance;
    std::int32_t sensor;
  };

  Index choose(Index row, Neighbour* near) const {
    const auto better = [](const Neighbour& x, const Neighbour& y) { return x.worth > y.worth; };
    Index count = 0;
    for (Index at = G->starts[row]; at < G->starts[row + 1]; ++at) {
      const double g = G->values[at];
      // In single precision, so that rounding does not decide between equals.
      near[count] = {static_cast<float>(std::log(g * g / variances[G->indices[at]])), g,
                     G->indices[at]};
      std::rotate(std::upper_bound(near, near + count, near[count], better), near + count,
                  near + count + 1);
      count = std::min(count + 1, kNeighbours);
    }
    return count;
  }

  double entry(std::int32_t row, std::int32_t col) const {
    const std::int32_t* end = W->indices + W->starts[row + 1];
    const std::int32_t* found = std::lower_bound(W->indices + W->starts[row], end, col);
    return found != end && *found == col ? W->values[found - W->indices] : 0.0;
  }

  void run(Rows range) {
    Neighbour near[kNeighbours + 1];
    double root[kNeighbours][kNeighbours], white[kNeighbours];
    for (Index row = range.begin; row < range.end; ++row) {
      const Index count = choose(row, near);
      out[row] = 0.0;
      for (Index i = 0; i < count; ++i) {  // Cholesky's factor, with inverses on its diagonal
        const double variance = variances[near[i].sensor];
        double left = variance, g = near[i].covariance;
        for (Index j = 0; j < i; ++j) {
          double sum = entry(near[i].sensor, near[j].sensor);
          for (Index k = 0; k < j; ++k) sum -= root[i][k] * root[j][k];
          root[i][j] = sum * root[j][j];
          left -= root[i][j] * root[i][j];
          g -= root[i][j] * white[j];
        }
        root[i][i] = left > kRedundant * variance ? 1.0 / std::sqrt(left) : 0.0;
        white[i] = g * root[i][i];
        out[row] += white[i] * white[i];
      }
    }
  }

  void merge(const Explainer&) {}
};

}  // namespace

void explained_by_neighbours(const Csr& G, const Csr& W, const double* variances, double* out) {
  reduce_rows(G.rows, kNeighbours * kNeighbours * 8,
              [&] { return Explainer{&G, &W, variances, out}; });
}

}  // namespace lrpd
