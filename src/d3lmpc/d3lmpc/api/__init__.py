"""The Python interface that `d3lmpc` exports. It imports `offline` and below."""
