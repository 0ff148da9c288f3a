# One subsystem's plan, a row per step of the horizon, in row-major order.
std_msgs/Header header
# The step from which the first row of `u` applies. Row k of `x` follows row k of `u`,
# or with a dead time the row of `u` that is so many steps earlier.
uint64 step
uint32 horizon
float64[] x
float64[] u
