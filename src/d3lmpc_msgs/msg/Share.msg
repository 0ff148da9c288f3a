# What a subsystem tells its neighbours once, at one stage of learning.
uint32 stage
NamedArray[] arrays
