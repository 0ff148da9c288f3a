"""`d3lmpc check`: are these data and settings good enough to control with?"""

from d3lmpc.commands.check.report import check

__all__ = ["check"]
