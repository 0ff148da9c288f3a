# The state that one subsystem should reach and hold. It replaces any scheduled set-points.
std_msgs/Header header
float64[] x
