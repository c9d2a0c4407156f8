#include "lrpd/rows/draws.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>

namespace lrpd {
namespace {

constexpr std::uint64_t kGolden = 0x9e3779b97f4a7c15;

// Steele, Lea and Flood's SplitMix64, whose n-th output needs none of the earlier ones.
std::uint64_t mixed(std::uint64_t state) {
  std::uint64_t bits = (state ^ state >> 30) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
  return bits ^ bits >> 31;
}

// In [−2⁶³, 2⁶³).
double centred(std::uint64_t bits) { return static_cast<double>(static_cast<std::int64_t>(bits)); }

// Marsaglia and Tsang's method: the normal density is covered by layers of equal area, and a point
// in a layer nearly always lies under the curve. The low bits choose the layer.
class Ziggurat {
 public:
  Ziggurat() {
    const double area = kTail * density(kTail) + kRootOfHalfPi * std::erfc(kTail / std::sqrt(2.0));
    double width = area / density(kTail), next = kTail;
    for (Layer& layer : layers_) {
      layer = {width * 0x1p-63, next};
      width = next;
      const double height = density(width) + area / width;
      next =
          height < 1.0 && &layer < layers_ + kLayers - 2 ? std::sqrt(-2.0 * std::log(height)) : 0.0;
    }
  }

  double operator()(std::uint64_t bits) const {
    const Layer& layer = layers_[bits % kLayers];
    const double x = layer.unit * centred(bits);
    return __builtin_expect(std::abs(x) < layer.inside, 1) ? x : at_edge(bits, x);
  }

 private:
  static constexpr int kLayers = 1024;  // so that one point in 230 needs a closer look
  static constexpr double kTail = 4.038849846109505;  // where the top layer then closes at x = 0
  static constexpr double kRootOfHalfPi = 1.2533141373155003;

  struct Layer {
    double unit;    // its half-width over 2⁶³
    double inside;  // that of the layer above
  };

  static double density(double x) { return std::exp(-0.5 * x * x); }

  __attribute__((noinline)) double at_edge(std::uint64_t bits, double x) const {
    const Layer& layer = layers_[bits % kLayers];
    const auto uniform = [&] { return ((bits = mixed(bits + kGolden)) >> 11) * 0x1p-53 + 0x1p-54; };
    while (&layer == layers_) {
      const double beyond = -std::log(uniform()) / kTail;
      if (-2.0 * std::log(uniform()) > beyond * beyond) return std::copysign(kTail + beyond, x);
    }
    const double bottom = density(layer.unit * 0x1p63), top = density(layer.inside);
    return bottom + uniform() * (top - bottom) < density(x) ? x : (*this)(mixed(bits + kGolden));
  }

  Layer layers_[kLayers];
};

// The numbers from place `first` on.
void fill_normal(std::uint64_t seed, Index first, Index count, double* __restrict out) {
  static const Ziggurat normal;
  std::uint64_t state = seed + kGolden * first;
  for (Index i = 0; i < count; ++i, state += kGolden) out[i] = normal(mixed(state));
}

// Likewise. Each half of an output makes one, which is finer than any use of them can tell.
void fill_uniform(std::uint64_t seed, Index first, Index count, double* __restrict out) {
  constexpr Index kChunk = 256;  // outputs that stay in the first level of cache
  const double unit = std::sqrt(3.0) * 0x1p-31;
  std::int32_t halves[2 * kChunk + 2];
  for (Index done = 0; done < count; done += 2 * kChunk) {
    const Index odd = (first + done) % 2, size = std::min(2 * kChunk, count - done);
    std::uint64_t state = seed + kGolden * ((first + done) / 2);
    for (Index i = 0; i < odd + size; i += 2, state += kGolden) {
      const std::uint64_t bits = mixed(state);
      std::memcpy(halves + i, &bits, sizeof bits);
    }
    for (Index i = 0; i < size; ++i) out[done + i] = unit * halves[odd + i];
  }
}

}  // namespace

void fill_rows(Draws draws, Rows range, Index cols, Output out) {
  // In one run, and then moved apart from the last row on.
  const auto fill = draws.normal ? fill_normal : fill_uniform;
  fill(draws.seed, range.begin * cols, range.size() * cols, out.data);
  for (Index i = range.size() - 1; i > 0 && out.row_stride != cols; --i) {
    for (Index j = cols - 1; j >= 0; --j) out.data[i * out.row_stride + j] = out.data[i * cols + j];
  }
}

}  // namespace lrpd
