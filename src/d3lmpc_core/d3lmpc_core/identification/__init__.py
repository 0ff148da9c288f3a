"""From recordings to models, and what a poor fit says of the data. It imports `problem`."""
