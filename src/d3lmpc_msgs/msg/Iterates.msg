# What the subsystems of one process say in one round to their partners in another.
string[] senders
# In the order of `senders`.
Iterate[] iterates
