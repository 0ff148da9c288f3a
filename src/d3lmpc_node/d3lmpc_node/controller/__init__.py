"""The controllers' nodes, and the host that connects them. It imports `process` and `wire`."""
