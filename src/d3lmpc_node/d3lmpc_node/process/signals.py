"""The signals that ask a process to stop."""

import signal

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def collect_stop_signals() -> list[int]:
    """A list that grows by each one from now on."""
    caught: list[int] = []
    for number in _STOP_SIGNALS:
        # As under nohup, or in a run that outlives its terminal.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: caught.append(number))
    return caught


def ignore_stop_signals() -> None:
    """Python drops its handlers while it exits, when a signal would pass for a crash."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
