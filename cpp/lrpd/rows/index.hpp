// Counts and ranges of rows.
#pragma once

#include <cstddef>

namespace lrpd {

using Index = std::ptrdiff_t;

inline constexpr Index kCacheLine = 64;

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

struct Rows {
  Index begin;
  Index end;

  Index size() const { return end - begin; }
};

}  // namespace lrpd
