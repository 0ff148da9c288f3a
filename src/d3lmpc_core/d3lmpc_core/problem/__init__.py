"""What is asked: the network, each subsystem's objective, and the shared settings.

It imports `numerics` only.
"""
