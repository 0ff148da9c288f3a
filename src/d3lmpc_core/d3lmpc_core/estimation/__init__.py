"""Which readings are valid, and the state, load and margins that a plan starts from."""
