<?xml version="1.0"?>
<package format="3">
  <name>three_carts</name>
  <version>0.1.0</version>
  <description>A plant under d3lmpc, with tests of its log and its closed loop. Copy it for your own.</description>
  <maintainer email="maintainers@d3lmpc.invalid">The d3lmpc project</maintainer>
  <license>Apache-2.0</license>

  <exec_depend>ament_index_python</exec_depend>
  <exec_depend>d3lmpc</exec_depend>
  <exec_depend>d3lmpc_msgs</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <test_depend>launch_testing</test_depend>
  <test_depend>python3-pandas</test_depend>
  <test_depend>python3-pytest</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
