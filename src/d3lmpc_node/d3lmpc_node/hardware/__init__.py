"""The bridge to robots and Modbus devices. It imports `process` and `wire`, and no controller."""
