// What this module was compiled with, and what this processor can run.
#pragma once

#include <pybind11/pybind11.h>

#include <Eigen/Core>
#include <string>

#include "lrpd/threads.hpp"
#include "lrpd/tiles/simd.hpp"

namespace lrpd::bindings {

namespace py = pybind11;

// Taken from the compiler's own macros, not from the name that the build gave the module.
constexpr const char* compiled_instruction_set() {
#if defined(__AVX512F__)
  return "avx512";
#elif defined(__AVX2__) && defined(__FMA__)
  return "avx2";
#else
  return "baseline";
#endif
}

// From slowest to fastest. Only the baseline module is asked, since any processor can run it.
inline py::list supported_instruction_sets() {
  py::list names;
  names.append("baseline");
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    names.append("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl")) {
      names.append("avx512");
    }
  }
#endif
  return names;
}

inline py::dict build_info() {
  py::dict info;
  info["simd"] = compiled_instruction_set();
  info["lanes"] = kLanes;
  info["threads"] = max_threads();
#ifdef _OPENMP
  info["openmp"] = true;
#else
  info["openmp"] = false;
#endif
#ifdef __clang__
  info["compiler"] = "Clang " __clang_version__;
#else
  info["compiler"] = "GCC " __VERSION__;
#endif
  info["eigen"] = std::to_string(EIGEN_WORLD_VERSION) + "." + std::to_string(EIGEN_MAJOR_VERSION) +
                  "." + std::to_string(EIGEN_MINOR_VERSION);
  return info;
}

}  // namespace lrpd::bindings
