// The one place where threads start and where their results meet.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "lrpd/threads.hpp"
#include "lrpd/tiles/simd.hpp"

namespace lrpd {

struct Rows {
  Index begin;
  Index end;

  Index size() const { return end - begin; }
};

// Gives each thread a worker and a fixed range of rows, then merges the workers in row order, so
// that results repeat to the bit for a given thread count. Returns the merged worker.
//
// A worker has `run(Rows)` and `merge(const Worker&)`. Workers are made before the threads start
// and `run` must not allocate: an exception cannot leave a parallel region.
template <class MakeWorker>
auto reduce_rows(Index rows, Index work_per_row, MakeWorker make_worker) {
  constexpr double kWorkPerThread = 2e6;  // multiply-adds that repay waking a thread
  const double worthwhile = static_cast<double>(rows) * work_per_row / kWorkPerThread;
  const Index most = std::max<Index>(1, std::min<Index>(max_threads(), rows / 16));
  const int parts = static_cast<int>(std::clamp(worthwhile, 1.0, static_cast<double>(most)));

  auto total = make_worker();
  if (parts == 1) {
    total.run({0, rows});
    return total;
  }
  // Apart, so that two workers' counters never share a cache line.
  struct alignas(2 * kCacheLine) Slot {
    decltype(total) worker;
  };
  std::vector<Slot> slots;
  slots.reserve(parts);
  slots.push_back({std::move(total)});
  for (int part = 1; part < parts; ++part) slots.push_back({make_worker()});
#ifdef _OPENMP
#pragma omp parallel for num_threads(parts) schedule(static, 1)
#endif
  for (int part = 0; part < parts; ++part) {
    slots[part].worker.run({rows * part / parts, rows * (part + 1) / parts});
  }
  total = std::move(slots[0].worker);
  for (int part = 1; part < parts; ++part) total.merge(slots[part].worker);
  return total;
}

// Calls visit(block, next) on consecutive blocks of at most `height` rows; `next` is empty at the
// end. The last kLanes of all `total` rows come as blocks of their own: see `near_end`.
template <class Visit>
void for_each_block(Rows range, Index height, Index total, Visit visit) {
  const auto block_at = [&](Index begin) {
    const Index limit = begin < total - kLanes ? std::min(range.end, total - kLanes) : range.end;
    return Rows{begin, std::min(begin + height, limit)};
  };
  for (Rows block = block_at(range.begin); block.size() > 0;) {
    const Rows next = block_at(block.end);
    visit(block, next);
    block = next;
  }
}

// Whether a whole-vector read from these rows could run past the end of the array.
inline bool near_end(Rows block, Index total) { return block.end > total - kLanes; }

}  // namespace lrpd
