"""Starts, watches and ends the processes of a run over ROS 2."""
