#include "lrpd/probes.hpp"

#include <cmath>

namespace lrpd {
namespace {

// Steele, Lea and Flood's SplitMix64, whose n-th output needs none of the earlier ones.
void fill(std::uint64_t seed, Index first, Index count, double* out) {
  constexpr std::uint64_t kGolden = 0x9e3779b97f4a7c15;
  const double unit = std::sqrt(3.0) * 0x1p-63;
  std::uint64_t state = seed + kGolden * first;
  for (Index i = 0; i < count; ++i, state += kGolden) {
    std::uint64_t bits = (state ^ state >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    out[i] = unit * static_cast<double>(static_cast<std::int64_t>(bits ^ bits >> 31));
  }
}

struct Filler {
  std::uint64_t seed;
  double* out;

  void run(Rows range) { fill(seed, range.begin, range.size(), out + range.begin); }

  void merge(const Filler&) {}
};

}  // namespace

void fill_probes(std::uint64_t seed, Index count, double* out) {
  reduce_rows(count, 16, [&] { return Filler{seed, out}; });
}

void fill_probe_rows(std::uint64_t seed, Rows range, Index cols, Target out) {
  if (out.row(1) == out.data + cols) {
    return fill(seed, range.begin * cols, range.size() * cols, out.data);
  }
  for (Index i = 0; i < range.size(); ++i) fill(seed, (range.begin + i) * cols, cols, out.row(i));
}

}  // namespace lrpd
