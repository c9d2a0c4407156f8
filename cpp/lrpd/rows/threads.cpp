#include "lrpd/rows/threads.hpp"

#ifdef _OPENMP
#include <omp.h>
#ifndef _WIN32
#include <pthread.h>
#include <sys/mman.h>
#endif

#include <algorithm>
#include <atomic>
#include <mutex>
#include <utility>
#include <vector>

namespace lrpd {
namespace {

// Both count as defaults: a library loaded earlier may have changed the setting for one thread.
int threads_at_load = 0, processors_at_load = 0;
std::atomic<int> default_cap{0};

// The runtime keeps one pool for each thread that calls it.
thread_local int last_team = 1;

#ifdef _WIN32
int try_threads(int wanted) { return wanted; }
#else
void* wait_at(void* gate) {
  const std::lock_guard passing(*static_cast<std::mutex*>(gate));
  return nullptr;
}

// Starts up to `wanted` threads, alive together, and returns how many the system allowed. Their
// stacks are mapped here, since the C library would keep its own and so use up the room found.
int try_threads(int wanted) {
  std::vector<std::pair<pthread_t, void*> > threads;
  threads.reserve(wanted);
  pthread_attr_t attributes;
  if (pthread_attr_init(&attributes) != 0) return 0;
  std::size_t size = 0;
  pthread_attr_getstacksize(&attributes, &size);

  std::mutex gate;
  gate.lock();
  for (int i = 0; i < wanted; ++i) {
    void* stack = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (stack == MAP_FAILED) break;
    pthread_t thread;
    if (pthread_attr_setstack(&attributes, stack, size) != 0 ||
        pthread_create(&thread, &attributes, wait_at, &gate) != 0) {
      munmap(stack, size);
      break;
    }
    threads.emplace_back(thread, stack);
  }
  gate.unlock();

  for (const auto& [thread, stack] : threads) {
    pthread_join(thread, nullptr);
    munmap(stack, size);
  }
  pthread_attr_destroy(&attributes);
  return static_cast<int>(threads.size());
}

void before_fork() {
#ifndef __clang__
  // A child would wait for ever on libgomp's idle workers. LLVM's runtime sees to this itself.
  omp_pause_resource_all(omp_pause_hard);
#endif
  last_team = 1;
}
#endif

}  // namespace

int max_threads() {
  const int setting = omp_get_max_threads(), cap = default_cap;
  if (cap == 0 || (setting != threads_at_load && setting != processors_at_load)) return setting;
  return std::min({setting, cap, omp_get_num_procs()});
}

void cap_default_threads(int cpus) { default_cap = std::max(cpus, 1); }

int team_size(int parts) {
  if (parts > last_team) {
    // One to spare leaves the runtime a margin.
    last_team += std::max(0, try_threads(parts - last_team + 1) - 1);
  } else if (parts < last_team) {
    // libgomp ends the threads that a smaller team leaves out, and would have to start them again.
    last_team = std::clamp(max_threads(), parts, last_team);
  }
  return last_team;
}

bool leads_team() { return omp_get_thread_num() == 0; }

void prepare_threads() {
  threads_at_load = omp_get_max_threads();
  processors_at_load = omp_get_num_procs();
#ifndef _WIN32
  pthread_atfork(before_fork, nullptr, nullptr);
#endif
}

}  // namespace lrpd

#else

namespace lrpd {

int max_threads() { return 1; }
void cap_default_threads(int) {}
int team_size(int) { return 1; }
bool leads_team() { return true; }
void prepare_threads() {}

}  // namespace lrpd

#endif
