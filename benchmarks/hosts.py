"""Hosts as network namespaces on a bridge that leads nowhere else, with loss or delay between them.

This needs root and iproute2. Loss needs nftables, and delay vde-switch and vde-wirefilter.
"""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

import yaml

from benchmarks import workloads
from benchmarks.runs import Launch

# The host of the plant, which has no controllers.
RIG = "rig"
_SWITCH = "switch"
# A delay varies evenly by this share, up and down.
_JITTER = 0.25


def can_make(*tools: str) -> bool:
    return os.geteuid() == 0 and all(shutil.which(tool) for tool in ("ip", *tools))


def write_scenario(path: Path, members: Mapping[str, Sequence[str]], steps: int) -> None:
    """The noisy chain in real time, with these subsystems on each host."""
    content = {
        "topology": {"n": sum(map(len, members.values()))},
        "plant": {"host": RIG},
        "clock": "realtime",
        "steps": steps,
        "hosts": {**members, RIG: []},
    }
    path.write_text(yaml.safe_dump(content))


class Hosts:
    """The named hosts and `RIG`. Leaving `stack` stops what runs on them, and removes them."""

    def __init__(self, stack: contextlib.ExitStack, names: Sequence[str], slow: bool = False):
        """Only `slow` links can be given a delay."""
        self._stack, self._names = stack, (*names, RIG)
        self._address = {name: f"10.77.0.{n}" for n, name in enumerate(self._names, 1)}
        self._filters: list[IO[bytes]] = []
        for name in (_SWITCH, *self._names):
            subprocess.run(["ip", "netns", "add", _namespace(name)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", _namespace(name)], check=True)
        _ip(_SWITCH, "link add wire up type bridge mcast_snooping 0")
        for name in self._names:
            _ip(_SWITCH, f"link add to_{name} up type veth peer name eth0 netns {_namespace(name)}")
            port = self._filter(name) if slow else f"to_{name}"
            _ip(_SWITCH, f"link set {port} master wire")
            _ip(
                name,
                f"address add {self._address[name]}/24 dev eth0",
                "link set lo up",
                "link set eth0 up",
                "route add 224.0.0.0/4 dev eth0",
            )

    def launch(self, scenario: Path) -> Launch:
        """Start a process of controllers on each host, and return the run of the plant."""
        for name in self._names:
            arguments = workloads.NOISY | {"host": name, "processes": "1"}
            out = scenario.with_name(f"{scenario.stem}_{name}")
            launch = Launch(out, arguments, str(scenario), _inside(name))
            self._stack.callback(launch.stop)
        return launch

    def drop(self, host: str, senders: Sequence[str], percent: int) -> None:
        """Lose this share of the packets that reach `host` from `senders`, and no others."""
        sources = ", ".join(self._address[name] for name in senders)
        chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
        rule = f"ip saddr {{ {sources} }} {chance} drop;" if percent else ""
        chain = f"chain incoming {{ type filter hook prerouting priority 0; {rule} }};"
        rules = f"flush ruleset\ntable ip faults {{ {chain} }}\n"
        subprocess.run([*_inside(host), "nft", "-f", "-"], input=rules.encode(), check=True)

    def delay(self, milliseconds: float) -> None:
        """From now on, a packet from any host to any other spends so long on its sender's link."""
        for console in self._filters:
            console.write(f"delay LR{milliseconds:g}+{_JITTER * milliseconds:g}\n".encode())
            console.flush()

    def sent(self) -> tuple[float, float]:
        """The packets and bytes that a host of controllers has sent so far, on average."""
        command = ["ip", "-n", _namespace(_SWITCH), "-json", "-statistics", "link"]
        links = json.loads(subprocess.check_output(command))
        ports = {f"to_{name}" for name in self._names if name != RIG}
        counts = [link["stats64"]["rx"] for link in links if link["ifname"] in ports]
        packets, size = (sum(own[key] for own in counts) for key in ("packets", "bytes"))
        return packets / len(counts), size / len(counts)

    def _filter(self, name: str) -> str:
        """Lead a host's link through a filter, which needs no netem. Returns its far end."""
        near, far, bridge = f"near_{name}", f"far_{name}", f"own_{name}"
        _ip(
            _SWITCH,
            f"link add {bridge} up type bridge mcast_snooping 0",
            f"tuntap add {near} mode tap",
            f"tuntap add {far} mode tap",
            f"link set to_{name} master {bridge}",
            f"link set {near} up master {bridge}",
            f"link set {far} up",
        )
        hub = Path(self._stack.enter_context(tempfile.TemporaryDirectory()), "hub")
        self._serve("vde_switch", "--hub", "--tap", near, "--sock", str(hub))
        deadline = time.monotonic() + 10
        while not (hub / "ctl").exists():
            if time.monotonic() > deadline:
                raise RuntimeError(f"vde_switch did not start for the host {name}")
            time.sleep(0.01)
        self._filters.append(self._serve("wirefilter", "-v", f"{hub}:tap://{far}"))
        return far

    def _serve(self, *command: str) -> IO[bytes]:
        """Start a program of the switch, and return its console. It ends when that is closed."""
        process = subprocess.Popen(
            [*_inside(_SWITCH), *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        assert process.stdin is not None
        return process.stdin


def _namespace(name: str) -> str:
    return f"d3lmpc{os.getpid()}{name}"


def _inside(name: str) -> list[str]:
    return ["ip", "netns", "exec", _namespace(name)]


def _ip(name: str, *commands: str) -> None:
    lines = "".join(f"{command}\n" for command in commands)
    subprocess.run(["ip", "-n", _namespace(name), "-batch", "-"], input=lines.encode(), check=True)
