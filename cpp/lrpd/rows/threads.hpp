// How many threads a kernel may use, their start, and their life across a fork.
#pragma once

namespace lrpd {

// The current limit: it follows OMP_NUM_THREADS, threadpoolctl and `cap_default_threads`.
int max_threads();

// While the runtime's thread count is one that nobody chose, holds `max_threads` to `cpus` and to
// the affinity mask. The runtime's own setting is left alone, since other libraries may share it.
void cap_default_threads(int cpus);

// The size of team to ask OpenMP for, to run `parts` tasks. It is less than `parts` if the system
// has no room for more threads: the runtime would end the process on finding that out.
int team_size(int parts);

// Inside a parallel region, whether this is the thread that started it.
bool leads_team();

// Call once, when the module loads.
void prepare_threads();

}  // namespace lrpd
