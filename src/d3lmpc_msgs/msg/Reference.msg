# The set-points of one subsystem for the steps from `step` on, as `State` numbers them.
std_msgs/Header header
uint64 step
# A row of states for each step, in row-major order. The last row is held.
float64[] x
