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
    auto room = scratch_rows<12>(b, tally);  // at b = 4, two blocks and four rows
    double *D = &room[0], *M = D + b * b, *c = M + b * b, *v = c + b, *gain = v + b,
           *row = gain + b;
    for (Index i = 0; i < b * b; ++i) D[i] = prior[i];
    set_identity(b, M);
    const auto along_sensor = [&](const double* block, double* out) {
      for (Index j = 0; j < b; ++j) out[j] = 0.0;
      for (Index i = 0; i < b; ++i) {
        for (Index j = 0; j < b; ++j) out[j] += c[i] * block[i * b + j];
      }
    };
    const auto lower = [&](double* block, const double* x, const double* y) {
      for (Index i = 0; i < b; ++i) {
        for (Index j = 0; j < b; ++j) block[i * b + j] -= x[i] * y[j];
      }
    };
    const Rows own = sensors_of(sensors, n, tally);
    for (Index s = own.begin; s < own.end; ++s) {
      for (Index j = 0; j < b; ++j) c[j] = 0.0;
      each_entry(sensors, s, n * b, [&](Index i, double value) {
        for (Index j = 0; j < b; ++j) c[j] += i == j ? value : 0.0;
      });
      along_sensor(D, v);
      along_sensor(M, row);
      double read = 0.0, size = 0.0;
      for (Index j = 0; j < b; ++j) read += c[j] * v[j], size += c[j] * c[j] * prior[j * b + j];
      const double error = noise[s];
      const double variance =
          error == 0.0 && !(read > kCertain * size) ? 0.0 : error + std::max(read, 0.0);
      tally.add_log(variance);
      const double weight = precision[s] = 1.0 / variance;
      for (Index j = 0; j < b; ++j) gain[j] = v[j] * weight;
      for (Index j = 0; j < b; ++j) gains[s * b + j] = gain[j], seen[s * b + j] = row[j];
      lower(M, gain, row);
      // Joseph's form: the second step takes out the rounding of the first along the sensor.
      lower(D, v, gain);
      along_sensor(D, v);
      for (Index j = 0; j < b; ++j) v[j] -= error * gain[j];
      lower(D, gain, v);
    }
    for (Index i = 0; i < b; ++i) {
      for (Index j = 0; j < b; ++j) {
        lowered[(n * b + i) * b + j] = 0.5 * (D[i * b + j] + D[j * b + i]);
        left[(n * b + i) * b + j] = M[i * b + j];
      }
    }
  };
  return each_block(sensors.shape, 2 * sensors.shape.size, step).sum;
}

void decorrelate(const BlockSensors& sensors, const double* gains, double* values, Index cols,
                 bool transposed) {
  each_block(sensors.shape, cols, [=, &sensors](auto b, Index n, BlockTally& tally) {
    const Rows own = sensors_of(sensors, n, tally);
    for (Index step = 1; step < own.end - own.begin; ++step) {
      const Index s = transposed ? own.end - step : own.begin + step;
      for (Index earlier = own.begin; earlier < s; ++earlier) {
        double share = 0.0;
        each_entry(sensors, s, n * b,
                   [&](Index i, double c) { share += c * gains[earlier * b + i]; });
        if (share == 0.0) continue;
        const Index to = transposed ? earlier : s, from = transposed ? s : earlier;
        for (Index k = 0; k < cols; ++k) values[to * cols + k] -= share * values[from * cols + k];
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
