<!-- The arm of arm.xml with its weight, with dry friction, and with a position servo on each joint. -->
<mujoco model="servo_arm">
  <compiler angle="radian"/>
  <option timestep="0.002" integrator="implicitfast">
    <flag contact="disable"/>
  </option>
  <default>
    <joint armature="0.12" damping="1.8" frictionloss="1" axis="0 1 0"/>
    <geom type="capsule" size="0.05"/>
    <position kp="3000" kv="250" forcerange="-140 140"/>
    <default class="wrist">
      <joint damping="0.4" frictionloss="0.2"/>
      <geom size="0.04"/>
      <position kp="600" kv="45" forcerange="-30 30"/>
    </default>
  </default>
  <worldbody>
    <body name="turret">
      <joint name="waist" axis="0 0 1"/>
      <geom fromto="0 0 0 0 0.1 0.2" mass="4"/>
      <body name="upper_arm" pos="0 0.1 0.2">
        <joint name="shoulder"/>
        <geom fromto="0 0 0 0.44 -0.1 0" mass="7.5"/>
        <body name="forearm" pos="0.44 -0.1 0">
          <joint name="elbow"/>
          <geom fromto="0 0 0 0.36 0 0" mass="2.8"/>
          <body name="wrist" pos="0.36 0 0" childclass="wrist">
            <joint name="pitch"/>
            <geom fromto="0 0 0 0 0.11 0" mass="1.3"/>
            <body name="hand" pos="0 0.11 0">
              <joint name="yaw" axis="0 0 1"/>
              <geom fromto="0 0 0 0 0 0.11" mass="1.1"/>
              <body name="tool" pos="0 0 0.11">
                <joint name="roll"/>
                <geom fromto="0 0 0 0.04 0.14 0" mass="1.4"/>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position joint="waist"/>
    <position joint="shoulder"/>
    <position joint="elbow"/>
    <position joint="pitch" class="wrist"/>
    <position joint="yaw" class="wrist"/>
    <position joint="roll" class="wrist"/>
  </actuator>
  <keyframe>
    <key name="home" qpos="0.2 -0.9 1.2 -1.1 -0.9 0.4"/>
  </keyframe>
</mujoco>
