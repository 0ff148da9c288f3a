"""Carries learning and the iterations over links that lose, delay and reorder messages."""
