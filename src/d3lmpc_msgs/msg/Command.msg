# The input that one subsystem applies from `step` on. Always finite and within its limits.
uint8 OPTIMAL=0     # the solver converged
uint8 TRUNCATED=1   # out of time or iterations
uint8 DEGRADED=2    # a neighbour is missing
uint8 INFEASIBLE=3  # a state limit cannot be held
uint8 SAFE=4        # the safe input
uint8 EXCITING=5    # recording data
uint8 MISMATCH=6    # the plant has stopped behaving as it did in the data

std_msgs/Header header
uint64 step
float64[] u
uint8 status
