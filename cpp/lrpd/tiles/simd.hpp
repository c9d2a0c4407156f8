// The vector type of this build. Every kernel is written once against it, and the compiler
// lowers it to the instruction set that the module is compiled for.
#pragma once

#include <cstddef>
#include <cstring>

namespace lrpd {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
inline constexpr int kLanes = 8;
inline constexpr int kRegisters = 32;
#elif defined(__AVX2__)
inline constexpr int kLanes = 4;
inline constexpr int kRegisters = 16;
#elif defined(__aarch64__)
inline constexpr int kLanes = 2;
inline constexpr int kRegisters = 32;
#else
inline constexpr int kLanes = 2;
inline constexpr int kRegisters = 16;
#endif

inline constexpr Index kCacheLine = 64;

template <int Lanes>
struct Simd {
  typedef double Vec __attribute__((vector_size(Lanes * sizeof(double))));

  static Vec load(const double* from) {
    Vec value;
    std::memcpy(&value, from, sizeof value);
    return value;
  }

  static void store(double* to, Vec value) { std::memcpy(to, &value, sizeof value); }
};

using Vec = Simd<kLanes>::Vec;
using Mask = decltype(Vec{} < Vec{});  // the same bits, as integers

inline Vec load(const double* from) { return Simd<kLanes>::load(from); }

inline void store(double* to, Vec value) { Simd<kLanes>::store(to, value); }

inline double sum_lanes(Vec value) {
  double lanes[kLanes];
  store(lanes, value);
  for (int half = kLanes / 2; half > 0; half /= 2) {
    for (int i = 0; i < half; ++i) lanes[i] += lanes[i + half];
  }
  return lanes[0];
}

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

// `count` rounded up to whole vectors.
constexpr Index padded(Index count) { return ceil_div(count, kLanes) * kLanes; }

}  // namespace lrpd
