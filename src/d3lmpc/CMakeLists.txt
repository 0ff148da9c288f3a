cmake_minimum_required(VERSION 3.20)
project(d3lmpc NONE)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)

ament_python_install_package(${PROJECT_NAME})
install(DIRECTORY ../../launch ../../config ../../examples ../../systemd
  DESTINATION share/${PROJECT_NAME} USE_SOURCE_PERMISSIONS PATTERN __pycache__ EXCLUDE)
install(PROGRAMS scripts/d3lmpc DESTINATION bin)
install(PROGRAMS scripts/d3lmpc scripts/controller DESTINATION lib/${PROJECT_NAME})

if(BUILD_TESTING)
  # Plain ament tests, so that a build needs no package of launch_testing.
  find_package(ament_cmake_test REQUIRED)
  find_package(Python3 REQUIRED COMPONENTS Interpreter)
  get_filename_component(tests ../../tests/launch_files ABSOLUTE)
  set(results "${AMENT_TEST_RESULTS_DIR}/${PROJECT_NAME}")
  ament_add_test(launch_files TIMEOUT 600 RESULT_FILE "${results}/launch_files.xunit.xml"
    COMMAND "${Python3_EXECUTABLE}" -m launch_testing.launch_test "${tests}/test_launch_files.py"
      "--junit-xml=${results}/launch_files.xunit.xml" "--package-name=${PROJECT_NAME}")
  foreach(name ros2_launch includes)
    ament_add_test(${name} TIMEOUT 600 RESULT_FILE "${results}/${name}.xunit.xml"
      COMMAND "${Python3_EXECUTABLE}" -m pytest "${tests}/test_${name}.py" -p no:cacheprovider
        "--junit-xml=${results}/${name}.xunit.xml")
  endforeach()
endif()

ament_package()
