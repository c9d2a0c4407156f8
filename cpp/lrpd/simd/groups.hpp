// Moves numbers between the lanes of vectors, by groups of neighbouring lanes.
#pragma once

#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "lrpd/simd/vectors.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

inline constexpr auto kEachLane = std::make_integer_sequence<int, kLanes>();

// Lanes of x, or of y from kLanes on.
template <int... Lane>
Vec picked(Vec x, Vec y) {
#ifdef __clang__
  return __builtin_shufflevector(x, y, Lane...);
#else
  return __builtin_shuffle(x, y, Mask{Lane...});
#endif
}

// The sums of neighbouring lanes: those of x, then those of y.
template <int... Lane>
Vec pair_sums(Vec x, Vec y, std::integer_sequence<int, Lane...>) {
  return picked<2 * Lane...>(x, y) + picked<2 * Lane + 1 ...>(x, y);
}

// Replaces each group of lanes in `Count` vectors by its sum, packed into the first vectors.
template <int Group, int Count>
__attribute__((always_inline)) inline void add_groups(Vec* vectors) {
  if constexpr (Group > 1) {
#pragma GCC unroll 8
    for (int j = 0; j < Count; j += 2) {
      vectors[j / 2] = pair_sums(vectors[j], vectors[j + 1 < Count ? j + 1 : j], kEachLane);
    }
    add_groups<Group / 2, (Count + 1) / 2>(vectors);
  }
}

// x[1], x[0], x[3], x[2], …
template <int... Lane>
Vec swap_pairs(Vec x, std::integer_sequence<int, Lane...>) {
  return picked<(Lane ^ 1)...>(x, x);
}

// Turns (a, b, a, b, …) times v, and the same times swap_pairs(v), into a · v and b · v.
template <int... Lane>
void uncross(Vec& x, Vec& y, std::integer_sequence<int, Lane...>) {
  const Vec first = picked<(Lane / 2 * 2 + Lane % 2 * kLanes)...>(x, y);
  y = picked<((Lane | 1) + Lane % 2 * kLanes)...>(y, x);
  x = first;
}

// x[First], y[First], x[First + 1], y[First + 1], …
template <int First, int... Lane>
Vec zipped(Vec x, Vec y, std::integer_sequence<int, Lane...>) {
  return picked<(First + Lane / 2 + Lane % 2 * kLanes)...>(x, y);
}

// Rearranges `Group` vectors into their first lanes, then their second lanes, and so on. For a
// group of kLanes that is the transpose.
template <int Group>
__attribute__((always_inline)) inline void interleave(Vec* vectors) {
#pragma GCC unroll 8
  for (int round = 1; round < Group; round *= 2) {
    Vec mixed[Group];
#pragma GCC unroll 8
    for (int j = 0; j < Group / 2; ++j) {
      mixed[2 * j] = zipped<0>(vectors[j], vectors[j + Group / 2], kEachLane);
      mixed[2 * j + 1] = zipped<kLanes / 2>(vectors[j], vectors[j + Group / 2], kEachLane);
    }
#pragma GCC unroll 8
    for (int j = 0; j < Group; ++j) vectors[j] = mixed[j];
  }
}

template <int Group, int... Lane>
Vec repeated(const double* from, std::integer_sequence<int, Lane...>) {
  return Vec{from[Lane % Group]...};
}

// from[0], …, from[Group − 1], over and over.
template <int Group>
Vec repeated(const double* from) {
  // Each is one load, which compilers do not find. Unmasked, they draw a false warning from GCC 12.
#if defined(__AVX512F__)
  if constexpr (Group == 2) return _mm512_maskz_broadcast_f64x2(0xff, _mm_loadu_pd(from));
  if constexpr (Group == 4) return _mm512_maskz_broadcast_f64x4(0xff, _mm256_loadu_pd(from));
#elif defined(__AVX2__)
  if constexpr (Group == 2) return _mm256_broadcast_pd(reinterpret_cast<const __m128d*>(from));
#endif
  if constexpr (Group == kLanes) return load(from);
  return repeated<Group>(from, kEachLane);
}

}  // namespace LRPD_WIDTH
}  // namespace lrpd
