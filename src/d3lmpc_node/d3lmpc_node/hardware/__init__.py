"""The bridge to robots and Modbus devices. It imports `process`, `limits` and `wire`."""
