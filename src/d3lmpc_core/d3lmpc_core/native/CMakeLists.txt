# Builds the module d3lmpc_core._native. The wheel and colcon add this folder, and install the
# target. `make native` builds it alone.
cmake_minimum_required(VERSION 3.20)
project(d3lmpc_native C)

find_package(Python3 REQUIRED COMPONENTS Interpreter Development.Module)
file(GLOB sources CONFIGURE_DEPENDS *.c)
Python3_add_library(_native MODULE WITH_SOABI ${sources})
set_target_properties(_native PROPERTIES C_STANDARD 11 C_VISIBILITY_PRESET hidden)

if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
  # Optimised even in colcon's default build. Without fused multiply-adds, every host rounds alike.
  target_compile_options(_native PRIVATE
    $<$<NOT:$<CONFIG:Debug>>:-O3> -ffp-contract=off -fno-math-errno -Wall -Wextra)
endif()
