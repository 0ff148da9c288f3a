# An array of any shape, in row-major order.
string name
uint32[] shape
float64[] values
