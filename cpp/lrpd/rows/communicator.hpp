// Where the results of several processes are combined, as those of threads are in `reduce_rows`.
#pragma once

#include "lrpd/rows/index.hpp"

namespace lrpd {

// The processes that share the rows of a tall matrix. This one, which holds them all, is the usual.
class Communicator {
 public:
  virtual bool is_alone() const { return true; }

  // The number of this process's first row, and that of all rows, where it holds `own`.
  virtual Index first_row() const { return 0; }
  virtual Index all_rows(Index own) const { return own; }

  // Each entry becomes its sum over the processes, or its greatest value.
  virtual void add(double*, Index) const {}
  virtual void keep_greatest(double*, Index) const {}

  // Each entry becomes that of the first process, since processors differ in their rounding.
  virtual void share(double*, Index) const {}

  double shared(double value) const {
    share(&value, 1);
    return value;
  }

  bool all(bool condition) const {
    double failures = !condition;
    keep_greatest(&failures, 1);
    return failures == 0.0;
  }

  virtual ~Communicator() = default;
};

}  // namespace lrpd
