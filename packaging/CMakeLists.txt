# Builds the wheel's compiled parts: the core's kernels, and the messages against ROS 2 from PyPI.
# This file is not at the root because colcon would then look no further.
cmake_minimum_required(VERSION 3.20)
project(d3lmpc_wheel C)
include(ExternalProject)

get_filename_component(root "${CMAKE_CURRENT_SOURCE_DIR}" DIRECTORY)
install(DIRECTORY "${root}/launch" "${root}/config" "${root}/examples" "${root}/systemd"
  DESTINATION "${SKBUILD_DATA_DIR}/share/d3lmpc" PATTERN __pycache__ EXCLUDE)

set(Python3_EXECUTABLE "${Python_EXECUTABLE}")
add_subdirectory("${root}/src/d3lmpc_core/d3lmpc_core/native" native)
install(TARGETS _native LIBRARY DESTINATION d3lmpc_core)

if(NOT CMAKE_HOST_SYSTEM_NAME STREQUAL "Linux" OR NOT CMAKE_HOST_SYSTEM_PROCESSOR STREQUAL "x86_64")
  message(WARNING "ROS 2 wheels exist for x86-64 Linux only: building without `d3lmpc launch`.")
  return()
endif()

# In pip's isolated build, the ROS wheels are not under sys.prefix.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
    "import ament_package, pathlib; print(pathlib.Path(ament_package.__file__).parents[4])"
  OUTPUT_VARIABLE ros_prefix OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

set(stage "${CMAKE_CURRENT_BINARY_DIR}/stage")
set(with_ros "${CMAKE_COMMAND}" -E env
  "AMENT_PREFIX_PATH=${ros_prefix}" "CMAKE_PREFIX_PATH=${ros_prefix}" "${CMAKE_COMMAND}")
cmake_host_system_information(RESULT cores QUERY NUMBER_OF_LOGICAL_CORES)
ExternalProject_Add(messages
  SOURCE_DIR "${root}/src/d3lmpc_msgs"
  CONFIGURE_COMMAND ${with_ros} -S <SOURCE_DIR> -B <BINARY_DIR> -G "${CMAKE_GENERATOR}"
    "-DCMAKE_MAKE_PROGRAM=${CMAKE_MAKE_PROGRAM}"
    -DCMAKE_BUILD_TYPE=Release
    -DBUILD_TESTING=OFF
    "-DCMAKE_INSTALL_PREFIX=${stage}"
    "-DPython3_EXECUTABLE=${Python_EXECUTABLE}"
    -DPYTHON_INSTALL_DIR=python
  BUILD_COMMAND ${with_ros} --build <BINARY_DIR> --parallel ${cores}
  INSTALL_COMMAND ${with_ros} --install <BINARY_DIR>)

install(DIRECTORY "${stage}/python/d3lmpc_msgs" DESTINATION . PATTERN __pycache__ EXCLUDE)
install(DIRECTORY "${stage}/lib" "${stage}/share" DESTINATION "${SKBUILD_DATA_DIR}")
