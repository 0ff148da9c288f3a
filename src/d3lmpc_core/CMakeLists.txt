cmake_minimum_required(VERSION 3.20)
project(d3lmpc_core C)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)

ament_python_install_package(${PROJECT_NAME})
add_subdirectory(${PROJECT_NAME}/native)
install(TARGETS _native DESTINATION "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}")

ament_package()
