cmake_minimum_required(VERSION 3.21)
project(lrpd LANGUAGES CXX)

option(LRPD_OPENMP "Run the kernels on several threads" ON)
option(LRPD_WERROR "Treat compiler warnings as errors" OFF)
option(LRPD_EMULATE_AVX512 "Give the AVX2 module the AVX-512 tile shapes, for tests" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
if(LRPD_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
endif()

# Eigen comes from the build requirement alone: a plain find_package would prefer a system copy.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix'))"
  OUTPUT_VARIABLE eigen_prefix
  OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
file(TO_CMAKE_PATH "${eigen_prefix}/include/eigen3" eigen_headers)
if(NOT EXISTS "${eigen_headers}/Eigen/Core")
  message(FATAL_ERROR "cmeel-eigen has no Eigen headers in ${eigen_headers}")
endif()

# One module for each instruction set. In a single shared object the copies of Eigen's templates
# would share weak symbols, and link order would decide which instructions every path runs.
function(add_kernels name)
  set(target _${name})
  pybind11_add_module(
    ${target} NO_EXTRAS
    cpp/bindings/module.cpp
    cpp/lrpd/panel.cpp
    cpp/lrpd/projection.cpp
    cpp/lrpd/qr.cpp
    cpp/lrpd/scalar_riccati.cpp
    cpp/lrpd/sparse.cpp
    cpp/lrpd/spectrum.cpp
    cpp/lrpd/sweep.cpp
    cpp/lrpd/threads.cpp
    cpp/lrpd/tiles/product.cpp
    cpp/lrpd/woodbury.cpp)
  target_include_directories(${target} PRIVATE cpp)
  target_include_directories(${target} SYSTEM PRIVATE "${eigen_headers}")
  # Eigen works on small matrices only, and its AVX-512 intrinsics draw false warnings from GCC 12.
  target_compile_definitions(${target} PRIVATE LRPD_MODULE=${target} EIGEN_MPL2_ONLY
                                               EIGEN_DONT_PARALLELIZE EIGEN_DONT_VECTORIZE)
  target_compile_options(${target} PRIVATE -Wall -Wextra -ffp-contract=fast ${ARGN}
                                           $<$<BOOL:${LRPD_WERROR}>:-Werror>)
  if(OpenMP_CXX_FOUND AND LRPD_OPENMP)
    target_link_libraries(${target} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  install(TARGETS ${target} DESTINATION lrpd/_kernels)
endfunction()

add_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
  if(LRPD_EMULATE_AVX512)
    target_compile_definitions(_avx2 PRIVATE LRPD_EMULATE_AVX512)
    target_compile_options(_avx2 PRIVATE -Wno-psabi)
  endif()
endif()
