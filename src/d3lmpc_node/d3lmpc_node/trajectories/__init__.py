"""Takes joint trajectories from a topic and an action, and hands them on as references."""
