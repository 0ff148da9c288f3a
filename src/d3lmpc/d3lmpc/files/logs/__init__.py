"""Reads logs: tables of text and rosbag2 recordings."""
