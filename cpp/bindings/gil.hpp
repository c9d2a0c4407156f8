// Runs a kernel without the GIL, while still answering Ctrl-C.
#pragma once

#include <pybind11/pybind11.h>

#include <chrono>
#include <thread>

#include "lrpd/rows/interrupt.hpp"

namespace lrpd::bindings {

class Unlocked final : public InterruptCheck {
 public:
  Unlocked() : state_(PyEval_SaveThread()) {}
  ~Unlocked() { lock(); }

  // An exception from a signal handler stays pending in the interpreter.
  bool should_stop() noexcept override {
    if (Clock::now() - last_check_ < std::chrono::milliseconds(100)) return false;
    lock();
    const bool raised = PyErr_CheckSignals() != 0;
    state_ = PyEval_SaveThread();
    last_check_ = Clock::now();
    return raised;
  }

 private:
  using Clock = std::chrono::steady_clock;

  // Before 3.14, an exiting Python ends a daemon thread by unwinding its stack from this call.
  // That would abort the process in a destructor, so the thread waits for the exit instead.
  void lock() {
    try {
      PyEval_RestoreThread(state_);
    } catch (...) {
      for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  }

  PyThreadState* state_;
  Clock::time_point last_check_ = Clock::now();
};

template <class Kernel>
auto without_gil(Kernel kernel) {
  try {
    Unlocked unlocked;
    return kernel();
  } catch (const Interrupted&) {
    throw pybind11::error_already_set();
  }
}

}  // namespace lrpd::bindings
