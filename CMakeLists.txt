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
# Eigen works on small matrices only, and in no source that is compiled for wider vectors.
target_compile_definitions(settings INTERFACE EIGEN_MPL2_ONLY EIGEN_DONT_PARALLELIZE)
if(MSVC) # clang-cl, which takes -Wall for -Weverything
  target_compile_options(settings INTERFACE /W4 /clang:-ffp-contract=fast)
else()
  target_compile_options(settings INTERFACE -Wall -Wextra -Wno-psabi -ffp-contract=fast)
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
set(binding_sources tall/formula tall/sweep tall/tall module small)
list(TRANSFORM binding_sources REPLACE ".+" "cpp/bindings/\\0.cpp")
set(quick -O2) # for code that has no hot loop
if(LRPD_SANITIZE)
  unset(quick)
  set(glue -Og)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  # Guarding the scope of each temporary keeps Eigen's expressions from being optimised away.
  target_compile_options(settings INTERFACE ${sanitizers} -O1 -g1 -fno-omit-frame-pointer
                                            -fno-sanitize-address-use-after-scope)
  target_compile_definitions(settings INTERFACE _GLIBCXX_ASSERTIONS)
  target_link_options(settings INTERFACE ${sanitizers})
endif()
target_link_libraries(settings INTERFACE Threads::Threads)
if(LRPD_OPENMP AND OpenMP_CXX_FOUND)
  target_link_libraries(settings INTERFACE OpenMP::OpenMP_CXX)
endif()

# Code is compiled for an instruction set only if it gains from it. The sources of a group make one
# translation unit, as most of their time would go to the headers that they share.
function(add_group name)
  cmake_parse_arguments(PARSE_ARGV 1 group "" "" "SOURCES;FLAGS")
  list(TRANSFORM group_SOURCES REPLACE ".+" "cpp/lrpd/\\0.cpp")
  # Built without Python's headers, so that a compiler cache serves every Python version.
  add_library(${name} OBJECT ${group_SOURCES})
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(${name} PRIVATE ${group_FLAGS})
  target_link_libraries(${name} PUBLIC settings)
endfunction()

set(scalar_sources diagonals/conditioning diagonals/neighbours diagonals/scalar_riccati forms/inversion forms/qr
                   rows/threads small/matrix)
set(core_sources cores/bases cores/filtering cores/riccati cores/semidefinite)
# These wait for memory or work on short rows, so eight lanes do no better than four.
set(vector_sources blocks/blocks blocks/sensors diagonals/series
                   diagonals/calibration rows/entries small/spectrum small/symmetry)
set(tile_sources forms/projection forms/woodbury rows/combination rows/draws small/product sweep/plan sweep/run
                 sweep/sparse sweep/triangle tiles/panels tiles/product tiles/quadratic tiles/rows tiles/target)

add_group(scalar SOURCES ${scalar_sources} FLAGS ${quick})
add_group(cores SOURCES ${core_sources})
add_library(bindings OBJECT ${binding_sources})
set_target_properties(bindings PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 3)
target_compile_options(bindings PRIVATE ${quick} ${glue})
target_link_libraries(bindings PUBLIC settings pybind11::module)

# One module for each instruction set, which holds nothing wider. In a single shared object, link
# order would decide which copy of a template every path runs.
function(add_kernels name vectors)
  add_group(tiles_${name} SOURCES ${tile_sources} FLAGS ${ARGN})
  if(name STREQUAL vectors)
    add_group(vectors_${name} SOURCES ${vector_sources} FLAGS ${ARGN})
  endif()
  pybind11_add_module(_${name} NO_EXTRAS cpp/bindings/entry.cpp)
  target_compile_definitions(_${name} PRIVATE LRPD_ENTRY=PyInit__${name})
  target_link_libraries(_${name} PRIVATE tiles_${name} vectors_${vectors} scalar cores bindings)
  install(TARGETS _${name} DESTINATION lrpd/_kernels)
endfunction()

add_kernels(baseline baseline)

# The compiler is asked, since CMAKE_SYSTEM_PROCESSOR names the host in a macOS cross-build.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" targets_x86_64)
set(widest avx512)
if(targets_x86_64 AND LRPD_AVX2)
  add_kernels(avx2 avx2 -mavx2 -mfma)
  set(widest avx2)
endif()
if(targets_x86_64 AND LRPD_AVX512)
  add_kernels(avx512 ${widest} -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
endif()
