"""What each `d3lmpc` command does, a module or a folder each. Only `cli` imports them."""
