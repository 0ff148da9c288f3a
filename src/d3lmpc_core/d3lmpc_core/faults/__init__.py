"""Notices sensors and drives that have gone wrong, from a neighbourhood's own signals.

It imports `data` and below, and knows no solver.
"""
