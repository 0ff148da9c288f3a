"""What every ROS process shares: its loop, its signals, and its ties to a run."""
