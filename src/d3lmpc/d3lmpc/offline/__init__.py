"""A whole network in one process, with no ROS. It imports `results` and below."""
