// How many threads a kernel may use, and their life across a fork.
#pragma once

namespace lrpd {

// The current limit: it follows OMP_NUM_THREADS and threadpoolctl.
int max_threads();

// Call once, when the module loads.
void prepare_threads();

}  // namespace lrpd
