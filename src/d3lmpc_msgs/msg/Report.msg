# What the controllers of one process did at one step, for the run's records.
# On the topic `report_setpoints`, `x` holds the set-points of `step`, and the rest is empty.
uint64 step
string[] subsystems
# Stacked in the order of `subsystems`. An unusable measurement is NaN.
float64[] x
float64[] u
uint8[] status
uint32[] iterations
# From the first state coming in to the commands going out.
float64 seconds
