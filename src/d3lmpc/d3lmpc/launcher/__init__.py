"""Plans, starts and ends the processes of a run over ROS 2. It imports `offline` and below."""
