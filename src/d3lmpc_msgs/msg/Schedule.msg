# What one subsystem is told of the steps from `step` on, as `State` and `Command` number them.
# On the topic `report_schedule`, the one row that is in force at `step`.
std_msgs/Header header
uint64 step
# Such as x0, d0, x0.price or u0.max, with or without the subsystem's name in front.
string[] entries
# A row for each step and a column for each entry, in row-major order. The last row is held.
float64[] values
