// Fetches the next block of rows while the tiles compute on this one.
//
// The hardware prefetcher idles while a tile works from cache, so memory time and arithmetic
// time would add up. Spreading the requests evenly over the tiles' inner loops overlaps them.
#pragma once

#include <algorithm>
#include <memory>

#include "lrpd/tiles/simd.hpp"

namespace lrpd {

class Prefetcher {
  // Positions in the list of lines are fixed-point numbers with this many fractional bits.
  static constexpr int kFraction = 16;

 public:
  // The share of the list that one inner loop requests, a little at each step.
  struct Cursor {
    const void* const* lines;
    Index position;
    Index rate;

    void step() {
      __builtin_prefetch(lines[position >> kFraction]);
      position += rate;
    }
  };

  Prefetcher() { end_list(); }

  // Forgets the last block's list, and keeps its count of steps to set the next pace.
  void start_block() {
    expected_steps_ = std::max<Index>(steps_, 1);
    steps_ = count_ = position_ = 0;
    end_list();
  }

  void want(const void* start, Index bytes) {
    const Index lines = std::min(ceil_div(bytes, kCacheLine), kCapacity - count_);
    const void** slot = lines_.get() + count_;
    for (Index i = 0; i < lines; ++i) slot[i] = static_cast<const char*>(start) + i * kCacheLine;
    count_ += lines;
    end_list();
  }

  // Call after the last `want` of a block.
  void set_pace() {
    rate_ = std::min((count_ << kFraction) / expected_steps_, Index{1} << kFraction);
  }

  Cursor take(Index steps) {
    const bool fits = position_ + steps * rate_ <= count_ << kFraction;
    const Cursor cursor{lines_.get(), position_, fits ? rate_ : 0};
    position_ += steps * cursor.rate;
    steps_ += steps;
    return cursor;
  }

 private:
  static constexpr Index kCapacity = 3072;  // 192 KiB: more would evict the block in use

  // A cursor with nothing left to request rests here. Prefetching a null pointer is slow.
  void end_list() { lines_[count_] = lines_.get(); }

  std::unique_ptr<const void*[]> lines_{new const void*[kCapacity + 1]};
  Index count_ = 0;
  Index position_ = 0;
  Index rate_ = 0;
  Index steps_ = 0;
  Index expected_steps_ = 1;
};

}  // namespace lrpd
