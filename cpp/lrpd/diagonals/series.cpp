#include "lrpd/diagonals/series.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "lrpd/rows/parallel.hpp"

namespace lrpd {
namespace {

constexpr Index kSeriesAtOnce = 16;  // which share cache lines, and whose divisions overlap
constexpr Index kFactorsPerLog = 8;  // variances, whose product stays in range

// A prediction of the level and the slope.
struct Predicted {
  double x, b, xx, xb, bb;
};

// The precision of a step's innovation, or zero in a gap, and that innovation.
struct Innovation {
  double precision, value;
};

inline Innovation innovation_of(const Predicted& p, double y, double white) {
  const bool is_seen = y == y;
  return {(is_seen ? 1.0 : 0.0) / (p.xx + white), (is_seen ? y : p.x) - p.x};
}

inline Predicted advanced(const Predicted& p, Innovation in, const Dynamics& d) {
  const double left = in.precision > 0.0 ? d.white * in.precision : 1.0;
  const double x = p.x + p.xx * in.precision * in.value, b = p.b + p.xb * in.precision * in.value;
  const double xx = left * p.xx, xb = left * p.xb;
  const double bb = std::max(p.bb - p.xb * p.xb * in.precision, 0.0), mixed = d.persistence * xb;
  return {d.persistence * x + b, d.damping * b,
          d.persistence * d.persistence * xx + 2.0 * mixed + bb + d.level_noise,
          d.damping * (mixed + bb), d.damping * d.damping * bb + d.slope_noise};
}

void score_group(SeriesTable table, Index first, Index width, const Dynamics d, double* squares,
                 double* logs) {
  constexpr Index n = kSeriesAtOnce;
  double x[n] = {}, b[n] = {}, xx[n], xb[n], bb[n], y[n] = {};
  double sums[n] = {}, log_sums[n] = {}, products[n], begun[n] = {};
  for (Index i = 0; i < n; ++i) {
    xx[i] = d.level_prior, xb[i] = d.cross_prior, bb[i] = d.slope_prior, products[i] = 1.0;
  }
  for (Index t = 0; t < table.steps; ++t) {
    std::copy_n(table.values + t * table.count + first, width, y);
#pragma omp simd
    for (Index i = 0; i < n; ++i) {
      const Predicted p{x[i], b[i], xx[i], xb[i], bb[i]};
      const Innovation in = innovation_of(p, y[i], d.white);
      const double counted = begun[i] * in.precision;
      sums[i] += counted * in.value * in.value;
      products[i] *= counted > 0.0 ? counted : 1.0;
      begun[i] = in.precision > 0.0 ? 1.0 : begun[i];
      const Predicted next = advanced(p, in, d);
      x[i] = next.x, b[i] = next.b, xx[i] = next.xx, xb[i] = next.xb, bb[i] = next.bb;
    }
    if ((t + 1) % kFactorsPerLog == 0 || t + 1 == table.steps) {
      for (Index i = 0; i < n; ++i) log_sums[i] -= std::log(products[i]), products[i] = 1.0;
    }
  }
  std::copy_n(sums, width, squares + first);
  std::copy_n(log_sums, width, logs + first);
}

// The backward pass is that of de Jong (1989), which inverts no covariance.
void smooth_group(SeriesTable table, Index first, Index width, const Dynamics* dynamics,
                  Predicted* kept, double* means, double* variances) {
  for (Index i = 0; i < width; ++i) {
    kept[i] = {0.0, 0.0, dynamics[i].level_prior, dynamics[i].cross_prior, dynamics[i].slope_prior};
  }
  for (Index t = 0; t + 1 < table.steps; ++t) {
    for (Index i = 0; i < width; ++i) {
      const Predicted& p = kept[t * width + i];
      const double y = table.values[t * table.count + first + i];
      kept[(t + 1) * width + i] = advanced(p, innovation_of(p, y, dynamics[i].white), dynamics[i]);
    }
  }
  Predicted adjoints[kSeriesAtOnce] = {};  // the vector r and the matrix N
  for (Index t = table.steps; t-- > 0;) {
    for (Index i = 0; i < width; ++i) {
      const Dynamics& d = dynamics[i];
      const Predicted &p = kept[t * width + i], &r = adjoints[i];
      const Index place = t * table.count + first + i;
      const Innovation in = innovation_of(p, table.values[place], d.white);
      // The closed loop F (I − K H) is [[top, 1], [bottom, damping]].
      const double left = in.precision > 0.0 ? d.white * in.precision : 1.0;
      const double gain = p.xb * in.precision;
      const double top = d.persistence * left - gain, bottom = -d.damping * gain;
      const double upper = top * r.xx + bottom * r.xb, lower = top * r.xb + bottom * r.bb;
      const Predicted s{in.precision * in.value + top * r.x + bottom * r.b, r.x + d.damping * r.b,
                        in.precision + upper * top + lower * bottom, upper + d.damping * lower,
                        r.xx + d.damping * (2.0 * r.xb + d.damping * r.bb)};
      adjoints[i] = s;
      means[place] = p.x + p.xx * s.x + p.xb * s.b;
      const double known = p.xx * (p.xx * s.xx + 2.0 * p.xb * s.xb) + p.xb * p.xb * s.bb;
      variances[place] = std::max(p.xx - known, 0.0);
    }
  }
}

// Calls step(first, width, room) for each group of series. `room` has so many `kept` predictions.
template <class Step>
void each_group(SeriesTable table, Index passes, Index kept, const Step& step) {
  struct Worker {
    const Step* step;
    Index count;
    std::vector<Predicted> room;

    void run(Rows range) {
      for (Index group = range.begin; group < range.end; ++group) {
        const Index first = group * kSeriesAtOnce;
        (*step)(first, std::min(kSeriesAtOnce, count - first), room.data());
      }
    }
    void merge(const Worker&) {}
  };
  const Index groups = (table.count + kSeriesAtOnce - 1) / kSeriesAtOnce;
  reduce_rows(groups, 32 * kSeriesAtOnce * table.steps * passes,
              [&] { return Worker{&step, table.count, std::vector<Predicted>(kept)}; });
}

}  // namespace

void score_series(SeriesTable table, const Dynamics* candidates, Index size, double* squares,
                  double* logs) {
  each_group(table, size, 0, [=](Index first, Index width, Predicted*) {
    for (Index c = 0; c < size; ++c) {
      const Index row = c * table.count;
      score_group(table, first, width, candidates[c], squares + row, logs + row);
    }
  });
}

void smooth_series(SeriesTable table, const Dynamics* dynamics, double* means, double* variances) {
  const Index kept = std::max<Index>(table.steps, 1) * std::min(kSeriesAtOnce, table.count);
  each_group(table, 4, kept, [=](Index first, Index width, Predicted* room) {
    smooth_group(table, first, width, dynamics + first, room, means, variances);
  });
}

}  // namespace lrpd
