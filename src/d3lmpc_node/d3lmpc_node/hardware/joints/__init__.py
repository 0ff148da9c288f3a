"""Robots under ros2_control: `JointState` in, and `Float64MultiArray` out."""
