// Fills a vector with a group of neighbouring numbers, as a folded product needs.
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

}  // namespace lrpd
