"""Reads the files of a bag, of ROS 2 or ROS 1."""
