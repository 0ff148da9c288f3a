"""Devices behind fields of any message type. Each topic's type is that of its other end."""
