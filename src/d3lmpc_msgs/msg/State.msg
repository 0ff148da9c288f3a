# One subsystem's measurement at one step.
std_msgs/Header header
uint64 step
# The states, then the measured disturbances if the scenario declares any.
float64[] x
