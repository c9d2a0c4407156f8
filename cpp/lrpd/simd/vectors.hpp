// The vector type of this build. Every kernel is written once against it, and the compiler
// lowers it to the instruction set that the module is compiled for.
#pragma once

#include <cstdint>
#include <cstring>

#include "lrpd/rows/index.hpp"

// One module holds code for several instruction sets, so whatever depends on the width of a vector
// lives in a namespace of that width.
#if defined(__AVX512F__)
#define LRPD_WIDTH eight_lanes
#elif defined(__AVX2__)
#define LRPD_WIDTH four_lanes
#else
#define LRPD_WIDTH two_lanes
#endif

namespace lrpd {
inline namespace LRPD_WIDTH {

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

template <int Lanes>
struct Simd {
  typedef double Vec __attribute__((vector_size(Lanes * sizeof(double))));
  typedef std::int64_t Mask __attribute__((vector_size(Lanes * sizeof(double))));  // the same bits

  static Vec load(const double* from) {
    Vec value;
    std::memcpy(&value, from, sizeof value);
    return value;
  }

  static void store(double* to, Vec value) { std::memcpy(to, &value, sizeof value); }
};

using Vec = Simd<kLanes>::Vec;
using Mask = Simd<kLanes>::Mask;

inline Vec load(const double* from) { return Simd<kLanes>::load(from); }

inline void store(double* to, Vec value) { Simd<kLanes>::store(to, value); }

// `value` with zeros from lane `count` on, whatever those lanes held.
inline Vec first_lanes(Vec value, Index count) {
  Vec lanes{};
  for (int lane = 0; lane < kLanes; ++lane) lanes[lane] = lane;
  return Vec(Mask(value) & Mask(lanes < static_cast<double>(count)));
}

template <int Lanes = kLanes>
double sum_lanes(typename Simd<Lanes>::Vec value) {
  if constexpr (Lanes <= 2) {
    return Lanes == 1 ? value[0] : value[0] + value[Lanes - 1];
  } else {
    typename Simd<Lanes / 2>::Vec halves[2];
    std::memcpy(halves, &value, sizeof value);
    return sum_lanes<Lanes / 2>(halves[0] + halves[1]);
  }
}

// `count` rounded up to whole vectors.
constexpr Index padded(Index count) { return ceil_div(count, kLanes) * kLanes; }

}  // namespace LRPD_WIDTH
}  // namespace lrpd
