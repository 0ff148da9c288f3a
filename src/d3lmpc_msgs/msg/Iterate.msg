# A subsystem's reading, last input and solver variables, for those that it plans with. Each
# message supersedes the earlier ones of its step. On the topic `claim`, its part of a shared limit.
uint64 step
uint32 round
# The sender has stopped: these values hold for the rest of the step.
bool last
# The sender takes no part in this step, and `values` holds at most its reading and last input.
bool absent
float64[] values
