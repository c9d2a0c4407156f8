#include "lrpd/probes.hpp"

#include <cmath>

#include "lrpd/parallel.hpp"

namespace lrpd {
namespace {

// Steele, Lea and Flood's SplitMix64, whose n-th output needs none of the earlier ones.
struct Filler {
  std::uint64_t seed;
  double* out;

  void run(Rows range) {
    constexpr std::uint64_t kGolden = 0x9e3779b97f4a7c15;
    const double unit = std::sqrt(3.0) * 0x1p-63;
    double* const to = out;
    std::uint64_t state = seed + kGolden * range.begin;
    for (Index i = range.begin; i < range.end; ++i, state += kGolden) {
      std::uint64_t bits = (state ^ state >> 30) * 0xbf58476d1ce4e5b9;
      bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
      to[i] = unit * static_cast<double>(static_cast<std::int64_t>(bits ^ bits >> 31));
    }
  }

  void merge(const Filler&) {}
};

}  // namespace

void fill_probes(std::uint64_t seed, Index count, double* out) {
  reduce_rows(count, 16, [&] { return Filler{seed, out}; });
}

}  // namespace lrpd
