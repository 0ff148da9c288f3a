"""`d3lmpc watch`: its table, and the command beside a real stack."""

import io
import os
import pty
import select
import signal
import subprocess
import sys

import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rich.console import Console

from d3lmpc.commands.watch.board import Board
from support.command import wait_for


def entry(name, status="OPTIMAL", **changes):
    values = {"rig": "/rig", "distance": "0.2", "input": "0 1", "u_min": "-9 -2", "u_max": "9 2"}
    pairs = [KeyValue(key=key, value=value) for key, value in (values | changes).items()]
    return DiagnosticStatus(name="/any/name", hardware_id=name, message=status, values=pairs)


def lines_of(board, now, lines=24, width=80):
    console = Console(file=io.StringIO(), width=width)
    console.print(board.render(now, lines))
    return console.file.getvalue().splitlines()


def test_256_subsystems_fit_a_small_terminal_with_the_troubled_first():
    board = Board("/rig")
    board.hear(DiagnosticArray(status=[entry("s255")]), 0.0)
    troubled = [
        entry("s200", "MISMATCH", finding="the plant has stopped behaving as in the data " * 5),
        entry("s100", "DEGRADED", **{"silent neighbours": "s255"}),
        entry("s40", input="0 -2"),
        entry("s30", distance="31"),
        entry("s7", "SAFE", rig="/other"),
        DiagnosticStatus(name="/rig/s50/device", hardware_id="s50", message="unit 3 is silent"),
    ]
    board.hear(DiagnosticArray(status=[entry(f"s{k}") for k in range(255)] + troubled), 9.0)
    lines = lines_of(board, 10.0)
    assert (len(lines), max(map(len, lines))) == (24, 80)
    assert lines[0] == "/rig: 1 SILENT, 1 MISMATCH, 1 DEGRADED, 253 OPTIMAL"
    rows = [" ".join(line.split()) for line in lines[3:]]
    assert rows[0] == "s255 SILENT"
    assert rows[1].startswith("s200 MISMATCH 0.2 1 -2 to 2 the plant has stopped")
    assert rows[2:8] == [
        "s100 DEGRADED 0.2 1 -2 to 2 waits for s255",
        "s50 OPTIMAL 0.2 1 -2 to 2 unit 3 is silent",
        "s40 OPTIMAL 0.2 -2 ! -2 to 2",
        "s30 OPTIMAL 31 1 -2 to 2",
        "s0 OPTIMAL 0.2 1 -2 to 2",
        "s1 OPTIMAL 0.2 1 -2 to 2",
    ]
    assert rows[-1] == "and 236 more: 236 OPTIMAL"


@pytest.mark.parametrize("text", ["", "nan", "inf", "-inf", "1 2 3", "[/b] \x1b[2J\n", "1e999 x"])
def test_any_text_in_the_diagnostics_stays_text(text):
    board = Board("/rig")
    keys = "distance", "input", "u_min", "u_max", "finding"
    entries = [entry(f"s{k}", **{key: text}) for k, key in enumerate(keys)]
    board.hear(
        DiagnosticArray(status=[*entries, entry(text, text, **dict.fromkeys(keys, text))]), 0
    )
    lines = lines_of(board, 0.0)
    assert len(lines) == 3 + 6
    assert all(line.isprintable() for line in lines)


def test_it_shows_a_running_stack_and_leaves_the_terminal_as_it_was(d3lmpc):
    keys = "n:=3", "steps:=9999", "setpoint:=[50,0]", "limits.u_max:=0.01", "limits.u_min:=-0.01"
    run = d3lmpc.start(
        "launch", "chain", "clock:=realtime", "namespace:=/rig", "processes:=1", *keys
    )
    run.wait_for_steps(2)
    ours, theirs = pty.openpty()
    words = sys.executable, "-m", "d3lmpc", "watch", "--namespace", "/rig"
    environment = d3lmpc.environment | {"TERM": "xterm"}
    in_the_background = "sh", "-c", 'trap "" INT; exec "$@"', "sh"
    with subprocess.Popen([*in_the_background, *words], stdout=theirs, env=environment) as live:
        screen = bytearray()

        def shows(text):
            if select.select([ours], [], [], 0)[0]:
                screen.extend(os.read(ours, 2**16))
            return text in screen

        try:
            once = d3lmpc("watch", "--namespace", "rig")
            wait_for(lambda: shows(b"-0.01 to 0.01"))
            live.send_signal(signal.SIGINT)
            wait_for(lambda: shows(b"\x1b[?1049l"))
            live.wait(60)
        finally:
            live.kill()
    os.close(ours)
    os.close(theirs)
    assert (live.returncode, once.returncode) == (0, 0), once.stderr
    rows = [line.split() for line in once.stdout.splitlines()[3:]]
    assert sorted(row[0] for row in rows) == ["s0", "s1", "s2"]
    assert all(45 < float(row[2]) < 55 and row[4:8] == ["!", "-0.01", "to", "0.01"] for row in rows)


def test_another_namespace_is_suggested():
    board = Board("/d3lmpc")
    board.hear(DiagnosticArray(status=[entry("s0")]), 0.0)
    assert lines_of(board, 0.0) == ["no stack in /d3lmpc; try --namespace /rig"]
