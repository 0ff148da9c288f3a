"""The terminal set of `fast`: its law, its faces, their rows, and their step in the iteration."""
