"""Reads the files of a rosbag2 recording."""
