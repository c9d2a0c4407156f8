// The one place where threads start and where their results are combined.
#pragma once

#include <algorithm>
#include <atomic>
#include <utility>
#include <vector>

#include "lrpd/rows/index.hpp"
#include "lrpd/rows/interrupt.hpp"
#include "lrpd/rows/threads.hpp"

namespace lrpd {

// The number of rows between two chances to stop: some milliseconds' worth, in whole `unit`s.
inline Index slice_height(Index work_per_row, Index unit) {
  constexpr Index kWorkPerSlice = Index{1} << 25;
  return unit * std::max<Index>(1, kWorkPerSlice / (unit * work_per_row));
}

inline constexpr Index kWholeBlocks = 288;  // rows; a multiple of the usual heights of a block

// Gives each of some fixed ranges of rows a worker, then merges the workers in row order, so that
// results repeat to the bit for a given thread count. Returns the merged worker. A long pass has
// more ranges than threads, since cores differ in speed: by design, or by what else they run.
//
// A worker has `run(Rows)` and `merge(const Worker&)`. Workers are made before the threads start
// and `run` must not allocate: an exception cannot leave a parallel region. A range comes to `run`
// in slices, between which the caller's `InterruptCheck` may stop the pass.
template <class MakeWorker>
auto reduce_rows(Index rows, Index work_per_row, MakeWorker make_worker,
                 Index unit = kWholeBlocks) {
  constexpr double kWorkPerThread = 5e6;  // multiply-adds that repay waking a thread
  constexpr double kRowsPerTurn = 16384;  // which repay making and merging a worker
  const double worthwhile = static_cast<double>(rows) * work_per_row / kWorkPerThread;
  const Index most = worthwhile < 2.0 ? 1 : std::clamp<Index>(rows / 16, 1, max_threads());
  const int threads = static_cast<int>(std::clamp(worthwhile, 1.0, static_cast<double>(most)));
  constexpr double kMostTurns = 12;  // after which the last range keeps the others waiting little
  const double turns = std::min(worthwhile, rows / kRowsPerTurn) / threads;
  const int parts = threads * static_cast<int>(std::clamp(turns, 1.0, kMostTurns));

  const Index slice = slice_height(work_per_row, unit);
  InterruptCheck* const check = InterruptCheck::current();
  std::atomic<bool> stopped{false};
  const auto run = [&](auto& worker, Rows range, bool on_calling_thread) {
    for (Index begin = range.begin; begin < range.end && !stopped; begin += slice) {
      worker.run({begin, std::min(begin + slice, range.end)});
      if (on_calling_thread && check && check->should_stop()) stopped = true;
    }
  };

  auto total = make_worker();
  if (threads == 1) {
    run(total, {0, rows}, true);
    if (stopped) throw Interrupted{};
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
#pragma omp parallel for num_threads(team_size(threads)) schedule(dynamic, 1)
#endif
  for (int part = 0; part < parts; ++part) {
    run(slots[part].worker, {rows * part / parts, rows * (part + 1) / parts}, leads_team());
  }
  if (stopped) throw Interrupted{};
  total = std::move(slots[0].worker);
  for (int part = 1; part < parts; ++part) total.merge(slots[part].worker);
  return total;
}

}  // namespace lrpd
