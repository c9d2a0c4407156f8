// Vectors whose lanes come in groups of neighbours, as a folded product has them.
#pragma once

#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "lrpd/tiles/simd.hpp"

namespace lrpd {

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
  return repeated<Group>(from, std::make_integer_sequence<int, kLanes>());
}

// The sums of neighbouring lanes: those of x, then those of y.
template <int... Lane>
Vec pair_sums(Vec x, Vec y, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(x, y, 2 * Lane...) +
         __builtin_shufflevector(x, y, 2 * Lane + 1 ...);
#else
  return __builtin_shuffle(x, y, Mask{2 * Lane...}) +
         __builtin_shuffle(x, y, Mask{2 * Lane + 1 ...});
#endif
}

// Replaces each group of lanes in `Count` vectors by its sum, packed into the first vectors.
template <int Group, int Count>
__attribute__((always_inline)) inline void add_groups(Vec* vectors) {
  if constexpr (Group > 1) {
#pragma GCC unroll 8
    for (int j = 0; j < Count; j += 2) {
      vectors[j / 2] = pair_sums(vectors[j], vectors[j + 1 < Count ? j + 1 : j],
                                 std::make_integer_sequence<int, kLanes>());
    }
    add_groups<Group / 2, (Count + 1) / 2>(vectors);
  }
}

}  // namespace lrpd
