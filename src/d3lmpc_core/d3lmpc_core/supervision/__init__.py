"""Whether the loop does as its model says, what is done if not, and the status of a command."""
