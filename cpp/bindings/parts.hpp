// The parts of the extension module that are compiled apart.
#pragma once

#include <pybind11/pybind11.h>

namespace lrpd::bindings {

void bind_small(pybind11::module_& module);
void bind_tall(pybind11::module_& module);
void bind_sweep(pybind11::module_& module);

}  // namespace lrpd::bindings
