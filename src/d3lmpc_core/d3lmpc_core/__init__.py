"""The mathematics and the protocol of d3lmpc. Programs should import from `d3lmpc`."""

__all__: list[str] = []
