// Lets the caller of a long kernel stop it.
#pragma once

namespace lrpd {

// Thrown by a kernel that was told to stop. Its outputs are then undefined.
struct Interrupted {};

// While one exists, kernels called from the same thread ask it often whether to stop.
class InterruptCheck {
 public:
  InterruptCheck() : outer_(current_) { current_ = this; }
  InterruptCheck(const InterruptCheck&) = delete;
  InterruptCheck& operator=(const InterruptCheck&) = delete;

  // This thread's check, or null.
  static InterruptCheck* current() { return current_; }

  // Called on the thread that made the check, and possibly inside a parallel region.
  virtual bool should_stop() noexcept = 0;

 protected:
  ~InterruptCheck() { current_ = outer_; }

 private:
  static inline thread_local InterruptCheck* current_ = nullptr;
  InterruptCheck* outer_;
};

// For long loops outside `reduce_rows`.
inline void stop_if_asked() {
  InterruptCheck* const check = InterruptCheck::current();
  if (check && check->should_stop()) throw Interrupted{};
}

}  // namespace lrpd
