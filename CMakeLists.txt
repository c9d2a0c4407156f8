cmake_minimum_required(VERSION 3.21)
project(lrpd LANGUAGES CXX)

option(LRPD_OPENMP "Run the kernels on several threads" ON)
option(LRPD_WERROR "Treat compiler warnings as errors" OFF)
option(LRPD_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(LRPD_AVX2 "On x86-64, also build the AVX2 kernels" ON)
option(LRPD_AVX512 "On x86-64, also build the AVX-512 kernels" ON)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "The kernels use GCC's vector extensions, which MSVC lacks. Install "
                      "Visual Studio's Clang tools and set CMAKE_GENERATOR_TOOLSET=ClangCL.")
endif()

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)
if(LRPD_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(NOT OpenMP_CXX_FOUND)
    message(WARNING "This compiler has no OpenMP, so the kernels will run on one thread.")
  endif()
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

add_library(settings INTERFACE)
target_include_directories(settings INTERFACE cpp)
target_include_directories(settings SYSTEM INTERFACE "${eigen_headers}")
# Eigen works on small matrices only, and its AVX-512 intrinsics draw false warnings from GCC 12.
target_compile_definitions(settings INTERFACE EIGEN_MPL2_ONLY EIGEN_DONT_PARALLELIZE
                                              EIGEN_DONT_VECTORIZE)
if(MSVC) # clang-cl, which takes -Wall for -Weverything
  target_compile_options(settings INTERFACE /W4 /clang:-ffp-contract=fast)
else()
  target_compile_options(settings INTERFACE -Wall -Wextra -ffp-contract=fast)
endif()
# Several Intel generations decode a loop anew on every turn if a jump in it crosses 32 bytes.
include(CheckCXXCompilerFlag)
set(aligned_jumps -Wa,-mbranches-within-32B-boundaries)
check_cxx_compiler_flag(${aligned_jumps} has_aligned_jumps)
if(has_aligned_jumps)
  target_compile_options(settings INTERFACE ${aligned_jumps})
endif()
if(LRPD_WERROR)
  target_compile_options(settings INTERFACE -Werror)
endif()
if(LRPD_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  # Guarding the scope of each temporary keeps Eigen's expressions from being optimised away.
  target_compile_options(settings INTERFACE ${sanitizers} -O1 -g1 -fno-omit-frame-pointer
                                            -fno-sanitize-address-use-after-scope)
  set_source_files_properties(cpp/bindings/module.cpp PROPERTIES COMPILE_OPTIONS -Og)
  target_compile_definitions(settings INTERFACE _GLIBCXX_ASSERTIONS)
  target_link_options(settings INTERFACE ${sanitizers})
endif()
target_link_libraries(settings INTERFACE Threads::Threads)
if(LRPD_OPENMP AND OpenMP_CXX_FOUND)
  target_link_libraries(settings INTERFACE OpenMP::OpenMP_CXX)
endif()

# One module for each instruction set. In a single shared object the copies of Eigen's templates
# would share weak symbols, and link order would decide which instructions every path runs.
function(add_kernels name)
  # Built without Python's headers, so that a compiler cache serves every Python version.
  add_library(
    core_${name} OBJECT
    cpp/lrpd/calibration.cpp
    cpp/lrpd/conditioning.cpp
    cpp/lrpd/entries.cpp
    cpp/lrpd/inversion.cpp
    cpp/lrpd/panel.cpp
    cpp/lrpd/probes.cpp
    cpp/lrpd/projection.cpp
    cpp/lrpd/qr.cpp
    cpp/lrpd/scalar_riccati.cpp
    cpp/lrpd/small.cpp
    cpp/lrpd/sparse.cpp
    cpp/lrpd/spectrum.cpp
    cpp/lrpd/sweep.cpp
    cpp/lrpd/sweep_run.cpp
    cpp/lrpd/symmetry.cpp
    cpp/lrpd/threads.cpp
    cpp/lrpd/tiles/product.cpp
    cpp/lrpd/woodbury.cpp)
  target_compile_options(core_${name} PUBLIC ${ARGN})
  target_link_libraries(core_${name} PUBLIC settings)

  pybind11_add_module(_${name} NO_EXTRAS cpp/bindings/module.cpp)
  target_compile_definitions(_${name} PRIVATE LRPD_MODULE=_${name})
  target_link_libraries(_${name} PRIVATE core_${name})
  install(TARGETS _${name} DESTINATION lrpd/_kernels)
endfunction()

add_kernels(baseline)

# The compiler is asked, since CMAKE_SYSTEM_PROCESSOR names the host in a macOS cross-build.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" targets_x86_64)
if(targets_x86_64 AND LRPD_AVX2)
  add_kernels(avx2 -mavx2 -mfma)
endif()
if(targets_x86_64 AND LRPD_AVX512)
  add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
endif()
