#include "lrpd/threads.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif
#if defined(_OPENMP) && defined(__linux__) && !defined(__clang__)
#include <pthread.h>
#define LRPD_LIBGOMP
#endif

namespace lrpd {

int max_threads() {
#ifdef _OPENMP
  return omp_get_max_threads();
#else
  return 1;
#endif
}

void prepare_threads() {
#ifdef LRPD_LIBGOMP
  // A forked child would wait for ever on the parent's idle workers, so dismiss them first.
  pthread_atfork([] { omp_pause_resource_all(omp_pause_hard); }, nullptr, nullptr);
#endif
}

}  // namespace lrpd
