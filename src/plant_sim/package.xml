<?xml version="1.0"?>
<package format="3">
  <name>plant_sim</name>
  <version>0.1.0</version>
  <description>Plant models and a simulator node for d3lmpc.</description>
  <maintainer email="maintainers@d3lmpc.invalid">The d3lmpc project</maintainer>
  <license>Apache-2.0</license>

  <buildtool_depend>ament_cmake</buildtool_depend>
  <buildtool_depend>ament_cmake_python</buildtool_depend>
  <exec_depend>d3lmpc_core</exec_depend>
  <exec_depend>d3lmpc_msgs</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>std_msgs</exec_depend>

  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
