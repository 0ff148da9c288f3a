# Where the controllers of one process stand.
string[] subsystems
# "recording", "learning" or "ready"
string phase
# Grows whenever the process gets something done.
uint64 progress
# Neighbours whose messages are awaited.
string[] waiting_for
# Figures of the identification, such as `noise`, each with one value per subsystem.
# Faults are not here, but on the topic `finding`.
NamedArray[] findings
