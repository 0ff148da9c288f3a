# Named arrays. On the topic `share`, what a subsystem tells its neighbours at one stage of
# identification, and again when it relearns. Also on `bulletin` and `limits`.
uint32 stage
NamedArray[] arrays
