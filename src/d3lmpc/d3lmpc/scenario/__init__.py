"""Scenarios: their keys, and what they resolve to. It imports `files`, and no solver or node."""
