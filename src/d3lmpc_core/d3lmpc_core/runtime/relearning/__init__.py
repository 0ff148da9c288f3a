"""Learning again while running: who asks for it, who probes, and when new responses are adopted.

`relearner` drives the rest. Nothing here imports the controller or the planner.
"""
