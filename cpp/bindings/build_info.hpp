// What this module was compiled with, and what this processor can run.
#pragma once

#include <pybind11/pybind11.h>

#include <string>

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "lrpd/rows/threads.hpp"
#include "lrpd/small/matrix.hpp"
#include "lrpd/tiles/target.hpp"

namespace lrpd::bindings {

namespace py = pybind11;

// From slowest to fastest. Only the baseline module is asked, since any processor can run it.
inline py::list supported_instruction_sets() {
  py::list names;
  names.append("baseline");
#if defined(__x86_64__)
  // Not __builtin_cpu_supports, which needs a support library that clang-cl does not link.
  const auto has = [](unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; };
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return names;
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return names;
  // The operating system must also preserve the wide registers.
  constexpr unsigned kYmmState = 0x06, kZmmState = 0xe6;
  unsigned preserved;
  __asm__ volatile("xgetbv" : "=a"(preserved), "=d"(d) : "c"(0));
  if (!has(b, bit_AVX2) || !has(preserved, kYmmState)) return names;
  names.append("avx2");
  if (has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL) && has(preserved, kZmmState)) {
    names.append("avx512");
  }
#endif
  return names;
}

inline py::dict build_info() {
  py::dict info;
  info["simd"] = compiled_instruction_set();
  info["lanes"] = compiled_lanes();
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
  info["eigen"] = eigen_version();
  return info;
}

}  // namespace lrpd::bindings
