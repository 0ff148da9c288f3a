"""What was recorded, and what can be told from it before any solver runs. It imports `problem`."""
