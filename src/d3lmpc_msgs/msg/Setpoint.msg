# The state that one subsystem should reach and hold.
std_msgs/Header header
float64[] x
