// Lets the caller of a long kernel stop it.
#pragma once

namespace lrpd {

// Thrown by a kernel that was told to stop. Its outputs are then undefined.
struct Interrupted {};

// While one exists, kernels called from the same thread ask it often whether to stop.
class Watch {
 public:
  Watch() : outer_(current_) { current_ = this; }
  Watch(const Watch&) = delete;
  Watch& operator=(const Watch&) = delete;

  // This thread's watch, or null.
  static Watch* current() { return current_; }

  // Called on the thread that made the watch, and possibly inside a parallel region.
  virtual bool should_stop() noexcept = 0;

 protected:
  ~Watch() { current_ = outer_; }

 private:
  static inline thread_local Watch* current_ = nullptr;
  Watch* outer_;
};

// For long loops outside `reduce_rows`.
inline void stop_if_asked() {
  Watch* const watch = Watch::current();
  if (watch && watch->should_stop()) throw Interrupted{};
}

}  // namespace lrpd
