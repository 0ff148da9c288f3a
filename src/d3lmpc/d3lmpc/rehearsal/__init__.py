"""Rehearses the real controller on the best model that a log supports.

The model only judges: no controller ever sees it. This room may import `offline` and below.
"""
