// Fetches the next block of rows while the loops compute on this one.
//
// The hardware prefetcher idles while a tile works from cache, so memory time and arithmetic
// time would add up. Spreading the requests evenly over the inner loops overlaps them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>

#include "lrpd/simd/vectors.hpp"

namespace lrpd {
inline namespace LRPD_WIDTH {

// Arrays that together are no larger than this are likely to be in cache already.
inline constexpr Index kCachedBytes = 512 * 1024;

inline constexpr int kForReading = 0;
inline constexpr int kSecondLevel = 2;  // the first level is full of the block in use

// Two neighbouring cache lines.
using Span = const char*;
inline constexpr Index kSpanBytes = 2 * kCacheLine;

// The share of a list of spans that one loop requests, a little at each step.
struct Cursor {
  static constexpr std::uint32_t kOne = 1 << 20;  // the unit of `rate` and `credit`: one span

  const Span* next = nullptr;
  std::uint32_t rate = 0;
  std::uint32_t credit = kOne - 1;

  __attribute__((always_inline)) void step() {
    // Through the carry, a step that requests nothing costs a single instruction.
    if (!__builtin_sub_overflow(credit, rate, &credit)) return;
    do {
      const Span span = *next++;
      __builtin_prefetch(span, kForReading, kSecondLevel);
      __builtin_prefetch(span + kCacheLine, kForReading, kSecondLevel);
    } while (!__builtin_add_overflow(credit, kOne, &credit));
  }
};

class Prefetcher {
 public:
  // Forgets the last block's list, and keeps its cost to set the next pace.
  void start_block() {
    cost_left_ = cost_;
    cost_ = count_ = taken_ = 0;
  }

  // `runs` runs of `bytes` bytes, `stride` bytes apart.
  void want(const void* start, Index bytes, Index runs = 1, Index stride = 0) {
    Span first = static_cast<Span>(start);
    // Memory serves a few sequential streams faster than one.
    if (runs == 1 && bytes >= kStreams * 2048) {
      runs = kStreams;
      bytes = stride = ceil_div(bytes, kStreams * kSpanBytes) * kSpanBytes;
    }
    const Index spans = ceil_div(bytes, kSpanBytes);
    for (; runs >= kStreams; runs -= kStreams, first += kStreams * stride) {
      interleave<kStreams>(first, spans, stride);
    }
    for (; runs > 0; --runs, first += stride) interleave<1>(first, spans, stride);
  }

  // Rows `indices` of a matrix whose rows are contiguous and `stride` apart.
  void want_each(const std::int32_t* indices, Index count, const double* matrix, Index stride,
                 Index cols) {
    // A row that starts late in a cache line reaches into one more.
    const Index bytes = cols * sizeof(double), step = stride * sizeof(double);
    const auto offsets = reinterpret_cast<std::uintptr_t>(matrix) | step | kCacheLine;
    const Index latest = kCacheLine - (offsets & -offsets);
    const Index lines = ceil_div(latest + bytes, kCacheLine);
    count = std::min(count, (kCapacity - count_) / ceil_div(lines, 2));
    Span* slot = reserve(count * ceil_div(lines, 2));
    for (Index i = 0; i < count; ++i) {
      const auto row = reinterpret_cast<Span>(matrix + indices[i] * stride);
      for (Index line = 0; line + 1 < lines; line += 2) *slot++ = row + line * kCacheLine;
      if (lines % 2) *slot++ = row + bytes - 1 - kCacheLine;
    }
  }

  // For a loop of at most `steps` steps, each worth about `cost` instructions.
  Cursor take(Index steps, Index cost) {
    cost_ += steps * cost;
    const Index left = count_ - taken_;
    if (left == 0 || steps == 0) return {};
    const double per_step = static_cast<double>(left * cost) / std::max(cost_left_, steps * cost);
    const auto rate = static_cast<std::uint32_t>(std::min(per_step, kFastest) * Cursor::kOne);
    const Cursor cursor{spans_.get() + taken_, rate};
    taken_ += steps * rate / Cursor::kOne;
    cost_left_ -= steps * cost;
    return cursor;
  }

 private:
  static constexpr double kFastest = 4.0;  // spans for each step
  static constexpr Index kStreams = 4;
  static constexpr Index kCapacity = 3072;  // 384 KiB: more would evict the block in use

  Span* reserve(Index count) { return spans_.get() + (count_ += count) - count; }

  template <Index Streams>
  void interleave(Span first, Index spans, Index stride) {
    spans = std::min(spans, (kCapacity - count_) / Streams);
    Span* slot = reserve(Streams * spans);
    for (Index i = 0; i < spans; ++i, first += kSpanBytes) {
      for (Index s = 0; s < Streams; ++s) *slot++ = first + s * stride;
    }
  }

  std::unique_ptr<Span[]> spans_{new Span[kCapacity]};  // now, since a thread must not allocate
  Index count_ = 0;
  Index taken_ = 0;
  Index cost_ = 0;
  Index cost_left_ = 0;
};

}  // namespace LRPD_WIDTH
}  // namespace lrpd
