# The input that one subsystem applies from `step` on. Always finite and within its limits.
# On the topic `applied`, the input that really was in force; `header.frame_id` then says why.
uint8 OPTIMAL=0     # the solver converged
uint8 TRUNCATED=1   # out of time or iterations
uint8 DEGRADED=2    # planned without a neighbour, an earlier plan, or cut by a limit
uint8 INFEASIBLE=3  # a limit on states or on a sum of signals cannot be held
uint8 SAFE=4        # the safe input
uint8 EXCITING=5    # recording data, or probing to relearn
uint8 MISMATCH=6    # an actuator or the loop does not behave as the data predict

std_msgs/Header header
uint64 step
float64[] u
uint8 status
