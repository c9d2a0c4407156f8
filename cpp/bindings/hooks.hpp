// The Python objects that the bindings call. `linalg/rows.py` passes in those of the package.
#pragma once

#include <pybind11/pybind11.h>

namespace lrpd::bindings {

// Never released, since arrays and threads may outlive the module.
struct Hooks {
  pybind11::handle numpy, multiply, singular;  // the module, its ufunc, and LinAlgError
  pybind11::handle overflow, own;              // `Overflow`, and `rows.own`
  pybind11::handle share;                      // `share_in_place`, once any states are split
};

inline Hooks hooks;

}  // namespace lrpd::bindings
