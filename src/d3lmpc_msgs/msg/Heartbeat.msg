# Where the controllers of one process stand.
string[] subsystems
# "recording", "learning" or "ready"
string phase
# Grows whenever the process gets something done.
uint64 progress
# Neighbours whose messages are awaited.
string[] waiting_for
# Figures from learning, each with one value per subsystem.
NamedArray[] findings
