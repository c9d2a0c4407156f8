#include "lrpd/tiles/target.hpp"

#include "lrpd/simd/vectors.hpp"

namespace lrpd {

const char* compiled_instruction_set() {
#if defined(__AVX512F__)
  return "avx512";
#elif defined(__AVX2__) && defined(__FMA__)
  return "avx2";
#else
  return "baseline";
#endif
}

int compiled_lanes() { return kLanes; }

}  // namespace lrpd
