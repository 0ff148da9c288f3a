"""Readers of the files that users bring. They import only the core."""
