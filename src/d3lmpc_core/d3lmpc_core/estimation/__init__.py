"""Which readings are valid, and the state and load that a plan starts from."""
