// Large arrays whose memory is used again.
//
// The system clears fresh memory page by page as it is first written, which takes as long as many
// kernels do. A loop asks for the same few sizes over and over, so freed blocks are kept for it.
// No Python code runs when one comes back: a Ctrl-C that arrived in such a finaliser would be lost.
#pragma once

#include <pybind11/numpy.h>

#include <algorithm>
#include <cstdint>
#include <vector>

#include "bindings/arrays.hpp"
#include "bindings/hooks.hpp"

namespace lrpd::bindings {

// Idle blocks, oldest first. The GIL guards it.
class MemoryPool {
 public:
  // Never destroyed, since arrays may outlive the module.
  static MemoryPool& shared() {
    static MemoryPool* const pool = new MemoryPool;
    return *pool;
  }

  // A vector or a matrix of arbitrary numbers, which starts on a cache line.
  py::array lend(int axes, Index rows, Index cols) {
    py::array block = take(rows * cols + kCacheLine / sizeof(double));
    auto* start = static_cast<char*>(block.mutable_data());
    start += -reinterpret_cast<std::uintptr_t>(start) % kCacheLine;
    const auto owner = py::reinterpret_steal<py::object>(PyCapsule_New(block.ptr(), nullptr, back));
    if (!owner) throw py::error_already_set();
    lent_ += block.nbytes();
    most_lent_ = std::max(most_lent_, lent_);
    trim(room());
    block.release();
    const Index shape[] = {rows, cols};
    return py::array_t<double>({shape, shape + axes}, reinterpret_cast<double*>(start), owner);
  }

  // Sets the bytes that may lie idle, and returns the earlier allowance.
  double allow(double bytes) {
    std::swap(bytes, allowance_);
    trim(room());
    return bytes;
  }

  // Counts the runs in progress, whose steps will ask again for all that they give back.
  void count_runs(int change) {
    if (runs_ == 0) most_lent_ = lent_;
    runs_ += change;
    trim(room());
  }

 private:
  static constexpr std::size_t kMostBlocks = 64;  // more than any step holds at once

  MemoryPool() { blocks_.reserve(kMostBlocks + 1); }

  static void back(PyObject* owner) {
    auto* block = static_cast<PyObject*>(PyCapsule_GetPointer(owner, nullptr));
    shared().put(py::reinterpret_steal<py::array>(block));
  }

  py::array take(Index size) {
    for (auto at = blocks_.end(); at != blocks_.begin();) {
      if ((--at)->size() != size) continue;
      py::array block = std::move(*at);
      blocks_.erase(at);
      return block;
    }
    try {
      return py::array_t<double>(size);
    } catch (const py::error_already_set&) {
      trim(0.0);
      return py::array_t<double>(size);
    }
  }

  void put(py::array block) {
    lent_ -= block.nbytes();
    if (block.nbytes() > room()) return;
    blocks_.push_back(std::move(block));
    trim(room());
  }

  // The bytes that may lie idle. A run keeps what it has needed at once, and so nearly its peak.
  double room() const {
    constexpr double kMargin =
        0.15;  // since a step needs blocks of several sizes, at several times
    if (runs_ == 0 || allowance_ == 0.0) return allowance_;
    return most_lent_ - lent_ + std::min(allowance_, kMargin * most_lent_);
  }

  void trim(double allowance) {
    double held = 0.0;
    for (const py::array& block : blocks_) held += block.nbytes();
    while (held > allowance || blocks_.size() > kMostBlocks) {
      held -= blocks_.front().nbytes();
      blocks_.erase(blocks_.begin());
    }
  }

  std::vector<py::array> blocks_;
  double allowance_ = 0.0, lent_ = 0.0, most_lent_ = 0.0;
  int runs_ = 0;
};

// A row-major vector or matrix, uninitialised. One axis may be a `RowLayout`.
inline py::object empty(py::handle rows, py::handle cols = py::none()) {
  constexpr Index kSmallest = 1 << 15;  // numbers; the C library keeps smaller blocks well enough
  const int axes = cols.is_none() ? 1 : 2;
  const py::handle given[] = {rows, cols};
  Index shape[] = {1, 1};
  int split = -1;
  for (int axis = 0; axis < axes; ++axis) {
    const py::handle size = given[axis];
    const bool is_split = split < 0 && !PyLong_CheckExact(size.ptr()) && py::hasattr(size, "held");
    shape[axis] = is_split ? size.attr("held").cast<Index>() : size.cast<Index>();
    if (is_split) split = axis;
  }
  const double size = static_cast<double>(shape[0]) * static_cast<double>(shape[1]);
  const bool is_pooled = kSmallest <= size && size < 0x1p56 && shape[0] > 0;
  py::array array = is_pooled ? MemoryPool::shared().lend(axes, shape[0], shape[1])
                              : new_array(axes, shape[0], shape[1]);
  return split < 0 ? py::object(std::move(array)) : hooks.own(array, given[split], split);
}

}  // namespace lrpd::bindings
