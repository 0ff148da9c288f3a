cmake_minimum_required(VERSION 3.20)
project(d3lmpc NONE)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)

ament_python_install_package(${PROJECT_NAME})
install(DIRECTORY ../../launch ../../config ../../examples ../../systemd
  DESTINATION share/${PROJECT_NAME} USE_SOURCE_PERMISSIONS PATTERN __pycache__ EXCLUDE)
install(PROGRAMS scripts/d3lmpc DESTINATION bin)
install(PROGRAMS scripts/d3lmpc scripts/controller DESTINATION lib/${PROJECT_NAME})
ament_package()
