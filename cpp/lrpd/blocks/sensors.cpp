#include "lrpd/blocks/sensors.hpp"

#include "lrpd/blocks/each.hpp"

namespace lrpd {
namespace {

constexpr double kCertain = 1e-14;  // what rounding leaves of a variance that a sensor took whole

// Those of block n. A thread meets its blocks in order, so it searches only once.
Rows sensors_of(const BlockSensors& sensors, Index n, BlockTally& tally) {
  const std::int64_t* owners = sensors.owners;
  const Index count = sensors.rows.rows;
  if (tally.cursor < 0) tally.cursor = std::lower_bound(owners, owners + count, n) - owners;
  const Index first = tally.cursor;
  while (tally.cursor < count && owners[tally.cursor] == n) ++tally.cursor;
  return {first, tally.cursor};
}

template <class Visit>
void each_entry(const BlockSensors& sensors, Index sensor, Index first, Visit visit) {
  const Csr& C = sensors.rows;
  for (Index at = C.starts[sensor]; at < C.starts[sensor + 1]; ++at) {
    visit(C.indices[at] - first, C.values[at]);
  }
}

}  // namespace

double condition_blocks(const BlockSensors& sensors, const double* blocks, const double* noise,
                        double* gains, double* seen, double* precision, double* left,
                        double* lowered) {
  const auto step = [=, &sensors](auto b, Index n, BlockTally& tally) {
    const double* prior = blocks + n * b * b;
    double* __restrict D = lowered + n * b * b, * __restrict M = left + n * b * b;
    double* __restrict v = tally.work.data(), * __restrict rest = v + b;
    for (Index i = 0; i < b * b; ++i) D[i] = prior[i];
    set_identity(b, M);
    const Rows own = sensors_of(sensors, n, tally);
    for (Index s = own.begin; s < own.end; ++s) {
      double* __restrict gain = gains + s * b, * __restrict row = seen + s * b;
      double variance = noise[s], size = 0.0;
      for (Index j = 0; j < b; ++j) v[j] = row[j] = rest[j] = 0.0;
      each_entry(sensors, s, n * b, [&](Index i, double c) {
        for (Index j = 0; j < b; ++j) v[j] += c * D[i * b + j], row[j] += c * M[i * b + j];
        size += c * c * prior[i * b + i];
      });
      double read = 0.0;
      each_entry(sensors, s, n * b, [&](Index i, double c) { read += c * v[i]; });
      variance += std::max(read, 0.0);
      if (noise[s] == 0.0 && !(variance > kCertain * size)) variance = 0.0;
      tally.add_log(variance);
      precision[s] = 1.0 / variance;
      for (Index j = 0; j < b; ++j) gain[j] = v[j] * precision[s];
      // Joseph's form: the second step takes out the rounding of the first along the sensor.
      for (Index i = 0; i < b; ++i) {
        for (Index j = 0; j < b; ++j)
          D[i * b + j] -= gain[i] * v[j], M[i * b + j] -= gain[i] * row[j];
        each_entry(sensors, s, n * b, [&](Index j, double c) { rest[i] += c * D[i * b + j]; });
        for (Index j = 0; j < b; ++j) {
          D[i * b + j] = (D[i * b + j] - rest[i] * gain[j]) + noise[s] * gain[i] * gain[j];
        }
      }
      for (Index i = 0; i < b; ++i) {
        for (Index j = 0; j < i; ++j) {
          D[i * b + j] = D[j * b + i] = 0.5 * (D[i * b + j] + D[j * b + i]);
        }
      }
    }
  };
  return each_block(sensors.shape, 2 * sensors.shape.size, step).sum;
}

void decorrelate(const BlockSensors& sensors, const double* gains, double* values, Index cols) {
  each_block(sensors.shape, cols, [=, &sensors](auto b, Index n, BlockTally& tally) {
    const Rows own = sensors_of(sensors, n, tally);
    double* shift = tally.work.data();
    for (Index k = 0; k < cols && own.size() > 1; ++k) {
      for (Index j = 0; j < b; ++j) shift[j] = 0.0;
      for (Index s = own.begin; s < own.end; ++s) {
        double& value = values[s * cols + k];
        each_entry(sensors, s, n * b, [&](Index i, double c) { value -= c * shift[i]; });
        for (Index j = 0; j < b; ++j) shift[j] += gains[s * b + j] * value;
      }
    }
  });
}

void spread_back(const BlockSensors& sensors, const double* seen, const double* values, Index cols,
                 double* out) {
  each_block(sensors.shape, cols, [=, &sensors](auto b, Index n, BlockTally& tally) {
    const Rows own = sensors_of(sensors, n, tally);
    for (Index k = 0; k < cols; ++k) {
      for (Index i = 0; i < b; ++i) {
        double sum = 0.0;
        for (Index s = own.begin; s < own.end; ++s) sum += seen[s * b + i] * values[s * cols + k];
        out[(n * b + i) * cols + k] = sum;
      }
    }
  });
}

}  // namespace lrpd
