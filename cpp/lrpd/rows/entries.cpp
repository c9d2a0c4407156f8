#include "lrpd/rows/entries.hpp"

#include <cmath>
#include <cstdlib>

#include "lrpd/rows/parallel.hpp"
#include "lrpd/simd/vectors.hpp"

namespace lrpd {
namespace {

constexpr Index kWorkPerEntry = 16;  // the time of a read from memory, in multiply-adds

// Finds the extent of the numbers that it is shown.
class Bounds {
 public:
  template <class Number>
  void scan(const Number* values, Index count, Index stride = 1) {
    constexpr int kStreams = 4;
    Vec lows[kStreams], highs[kStreams], zeros[kStreams] = {};
    std::fill_n(lows, kStreams, Vec{} + range_.least);
    std::fill_n(highs, kStreams, Vec{} + range_.most);
    // The streams lie far apart, since memory serves several faster than one.
    const Index length = stride == 1 ? count / (kStreams * kLanes) * kLanes : 0;
    for (Index at = 0; at < length; at += kLanes) {
      for (int s = 0; s < kStreams; ++s) {
        Vec value;
        for (int lane = 0; lane < kLanes; ++lane) value[lane] = values[s * length + at + lane];
        zeros[s] += 0.0 * value;
        lows[s] = lows[s] < value ? lows[s] : value;
        highs[s] = highs[s] > value ? highs[s] : value;
      }
    }
    for (int s = 0; length > 0 && s < kStreams; ++s) {
      for (int lane = 0; lane < kLanes; ++lane)
        add({lows[s][lane], highs[s][lane]}, zeros[s][lane]);
    }
    for (Index i = kStreams * length; i < count; ++i) {
      const double value = values[i * stride];
      add({value, value}, 0.0 * value);
    }
  }

  void merge(const Bounds& other) { add(other.range_, other.poison_); }
  Extent range() const { return {range_.least + poison_, range_.most + poison_}; }

 private:
  void add(Extent range, double poison) {
    range_ = {std::min(range_.least, range.least), std::max(range_.most, range.most)};
    poison_ += poison;
  }

  Extent range_;
  double poison_ = 0.0;  // a sum of 0 · x, which is NaN as soon as one x is not finite
};

template <class Number>
struct Scan : Bounds {
  Panel panel;

  void run(Rows range) {
    const Number* start = static_cast<const Number*>(panel.part(range).data);
    if (panel.cols == 1) return scan(start, range.size(), panel.row_stride);
    if (panel.col_stride == 1 && panel.row_stride == panel.cols) {
      return scan(start, range.size() * panel.cols);
    }
    for (Index i = 0; i < range.size(); ++i) {
      scan(start + i * panel.row_stride, panel.cols, panel.col_stride);
    }
  }
};

template <class Number>
Extent extent_of(const Panel& panel) {
  const auto make = [&] { return Scan<Number>{{}, panel}; };
  return reduce_rows(panel.rows, kWorkPerEntry * std::max<Index>(panel.cols, 1), make, 1).range();
}

// Calls visit(chunk) on parts of the range that stay in the first level of cache.
template <class Visit>
void for_each_chunk(Rows range, Visit visit) {
  constexpr Index kChunk = 992;  // so many numbers in [1, 2) have a product that cannot overflow
  for (Index begin = range.begin; begin < range.end; begin += kChunk) {
    visit(Rows{begin, std::min(begin + kChunk, range.end)});
  }
}

template <class Number>
struct Copy : Bounds {
  Panel column;
  double* out;

  void run(Rows range) {
    for_each_chunk(range, [&](Rows chunk) {
      const Number* from = static_cast<const Number*>(column.part(chunk).data);
      for (Index i = 0; i < chunk.size(); ++i) out[chunk.begin + i] = from[i * column.row_stride];
      scan(out + chunk.begin, chunk.size());
    });
  }
};

template <class Number>
Extent copy_of(const Panel& column, double* out) {
  const auto make = [&] { return Copy<Number>{{}, column, out}; };
  return reduce_rows(column.rows, 2 * kWorkPerEntry, make).range();
}

struct Reciprocals : Bounds {
  const double* values;
  double* out;
  double log2 = 0.0;

  void run(Rows range) {
    for_each_chunk(range, [&](Rows chunk) {
      const Index split = chunk.end - chunk.size() % kLanes;
      scan(values + chunk.begin, chunk.size());
      invert<kLanes>({chunk.begin, split});
      invert<1>({split, chunk.end});
    });
  }

  // A logarithm for each entry would take most of the time. Exponents add, and mantissas multiply.
  template <int Lanes>
  void invert(Rows rows) {
    using Wide = Simd<Lanes>;
    using Numbers = typename Wide::Vec;
    using Bits = typename Wide::Mask;
    constexpr std::int64_t kWidth = 52, kBias = 1023, kMantissa = (std::int64_t{1} << kWidth) - 1;
    Numbers mantissas = Numbers{} + 1.0;
    Bits exponents{};
    for (Index i = rows.begin; i < rows.end; i += Lanes) {
      const Numbers value = Wide::load(values + i);
      Wide::store(out + i, 1.0 / value);
      exponents += (Bits(value) >> kWidth) - kBias;
      mantissas *= Numbers((Bits(value) & kMantissa) | kBias << kWidth);
    }
    double product = 1.0, exponent = 0.0;
    for (int lane = 0; lane < Lanes; ++lane) {
      product *= mantissas[lane];
      exponent += exponents[lane];
    }
    log2 += exponent + std::log2(product);
  }

  void merge(const Reciprocals& other) {
    Bounds::merge(other);
    log2 += other.log2;
  }
};

Extent joined(Extent own, const Communicator& comm) {
  const bool is_flawed = std::isnan(own.most);
  double ends[] = {is_flawed ? 1.0 : 0.0, is_flawed ? 0.0 : -own.least, is_flawed ? 0.0 : own.most};
  comm.keep_greatest(ends, 3);
  const double nan = std::numeric_limits<double>::quiet_NaN();
  return ends[0] > 0.0 ? Extent{nan, nan} : Extent{-ends[1], ends[2]};
}

}  // namespace

Extent extent(Panel panel, const Communicator& comm) {
  if (panel.cols > 1 && std::abs(panel.col_stride) > std::abs(panel.row_stride)) {
    panel = panel.transposed();
  }
  return joined(panel.single ? extent_of<float>(panel) : extent_of<double>(panel), comm);
}

Extent copy_column(const Panel& column, double* out, const Communicator& comm) {
  return joined(column.single ? copy_of<float>(column, out) : copy_of<double>(column, out), comm);
}

Inverted invert_diagonal(const double* values, Index count, double* out, const Communicator& comm) {
  auto total = reduce_rows(count, 2 * kWorkPerEntry, [&] { return Reciprocals{{}, values, out}; });
  comm.add(&total.log2, 1);
  return {joined(total.range(), comm), std::log(2.0) * total.log2};
}

}  // namespace lrpd
