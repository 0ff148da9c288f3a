"""Arrays, sparse kernels and the OSQP wrapper. They know nothing of control."""
