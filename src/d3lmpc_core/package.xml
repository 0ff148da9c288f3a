<?xml version="1.0"?>
<package format="3">
  <name>d3lmpc_core</name>
  <version>0.1.0</version>
  <description>The mathematics and the protocol of d3lmpc, free of ROS.</description>
  <maintainer email="maintainers@d3lmpc.invalid">The d3lmpc project</maintainer>
  <license>Apache-2.0</license>

  <buildtool_depend>ament_cmake</buildtool_depend>
  <buildtool_depend>ament_cmake_python</buildtool_depend>
  <build_depend>python3-dev</build_depend>
  <exec_depend>python3-networkx</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-scipy</exec_depend>

  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
