<?xml version="1.0"?>
<!-- The arm of servo_arm.xml as a maker might describe it: each mass is 10 to 25% off, and there is no friction. -->
<robot name="arm">
  <link name="base"/>
  <joint name="waist" type="revolute">
    <parent link="base"/>
    <child link="turret"/>
    <origin xyz="0 0 0"/>
    <axis xyz="0 0 1"/>
    <limit lower="-3.1" upper="3.1" effort="140" velocity="3"/>
  </joint>
  <link name="turret">
    <inertial>
      <origin xyz="0 0.05 0.1"/>
      <mass value="4.8"/>
      <inertia ixx="0.0372" ixy="0" ixz="0" iyy="0.0309" iyz="-0.0126" izz="0.012"/>
    </inertial>
  </link>
  <joint name="shoulder" type="revolute">
    <parent link="turret"/>
    <child link="upper_arm"/>
    <origin xyz="0 0.1 0.2"/>
    <axis xyz="0 1 0"/>
    <limit lower="-3.1" upper="3.1" effort="140" velocity="3"/>
  </joint>
  <link name="upper_arm">
    <inertial>
      <origin xyz="0.22 -0.05 0"/>
      <mass value="6.38"/>
      <inertia ixx="0.0146" ixy="0.0301" ixz="0" iyy="0.14" iyz="0" izz="0.147"/>
    </inertial>
  </link>
  <joint name="elbow" type="revolute">
    <parent link="upper_arm"/>
    <child link="forearm"/>
    <origin xyz="0.44 -0.1 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-3.1" upper="3.1" effort="140" velocity="3"/>
  </joint>
  <link name="forearm">
    <inertial>
      <origin xyz="0.18 0 0"/>
      <mass value="3.5"/>
      <inertia ixx="0.0042" ixy="0" ixz="0" iyy="0.0557" iyz="0" izz="0.0557"/>
    </inertial>
  </link>
  <joint name="pitch" type="revolute">
    <parent link="forearm"/>
    <child link="wrist"/>
    <origin xyz="0.36 0 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-3.1" upper="3.1" effort="30" velocity="3"/>
  </joint>
  <link name="wrist">
    <inertial>
      <origin xyz="0 0.055 0"/>
      <mass value="1.04"/>
      <inertia ixx="0.0028" ixy="0" ixz="0" iyy="0.0008" iyz="0" izz="0.0028"/>
    </inertial>
  </link>
  <joint name="yaw" type="revolute">
    <parent link="wrist"/>
    <child link="hand"/>
    <origin xyz="0 0.11 0"/>
    <axis xyz="0 0 1"/>
    <limit lower="-3.1" upper="3.1" effort="30" velocity="3"/>
  </joint>
  <link name="hand">
    <inertial>
      <origin xyz="0 0 0.055"/>
      <mass value="1.21"/>
      <inertia ixx="0.0032" ixy="0" ixz="0" iyy="0.0032" iyz="0" izz="0.0009"/>
    </inertial>
  </link>
  <joint name="roll" type="revolute">
    <parent link="hand"/>
    <child link="tool"/>
    <origin xyz="0 0 0.11"/>
    <axis xyz="0 1 0"/>
    <limit lower="-3.1" upper="3.1" effort="30" velocity="3"/>
  </joint>
  <link name="tool">
    <inertial>
      <origin xyz="0.02 0.07 0"/>
      <mass value="1.12"/>
      <inertia ixx="0.004" ixy="-0.0009" ixz="0" iyy="0.0011" iyz="0" izz="0.0042"/>
    </inertial>
  </link>
</robot>
