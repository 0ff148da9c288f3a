"""Sixteen subsystems on four hosts, with loss and a partition between the hosts.

Each host, and the plant, is a network namespace on a bridge that leads nowhere else. This needs
root, iproute2 and nftables.
"""

import contextlib
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import yaml

from benchmarks.runs import Launch, Row

_HOSTS = ("a", "b", "c", "d")
_EVERYONE = (*_HOSTS, "rig")
_ADDRESS = {name: f"10.77.0.{number}" for number, name in enumerate(_EVERYONE, 1)}
_PARTITION_SECONDS = 5.0
# The case, the percentage of packets lost, and the most that it may cost.
CASES = (
    ("no loss", 0, None),
    ("10% loss", 10, 1.05),
    ("30% loss", 30, 1.25),
    ("partition", 0, None),
)


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    if os.geteuid() or not all(shutil.which(tool) for tool in ("ip", "nft")):
        yield {"note": "skipped: needs root, iproute2 and nftables"}
        return
    steps, scenario = 50 if quick else 150, folder / "faults.yaml"
    hosts = {host: [f"s{4 * k + i}" for i in range(4)] for k, host in enumerate(_HOSTS)}
    content = {
        "topology": {"n": 16},
        "plant": {"process_noise": 0.1, "host": "rig"},
        "limits": {"u_min": -0.3, "u_max": 0.3},
        "clock": "realtime",
        "steps": steps,
        "hosts": hosts | {"rig": []},
    }
    scenario.write_text(yaml.safe_dump(content))
    fault_free = None
    for case, loss, _ in CASES:
        with _network(), contextlib.ExitStack() as stack:
            # The loss is there from the start, so discovery and learning meet it too.
            for host in _HOSTS:
                _drop(host, [other for other in _HOSTS if other != host], loss)
            launches = {}
            for name in _EVERYONE:
                arguments = {"host": name} | ({"processes": "1"} if name in _HOSTS else {})
                launches[name] = Launch(
                    folder / f"faults_{name}", arguments, str(scenario), _inside(name)
                )
                stack.callback(launches[name].stop)
            first_command = launches["rig"].wait_for_steps(1)
            if case == "partition":
                launches["rig"].wait_for_steps(steps // 5)
                _partition()
            summary = launches["rig"].summary()
        fault_free = fault_free or summary["cost"]
        yield {
            "case": case,
            "on_time": summary["on_time"],
            "cost_ratio": summary["cost"] / fault_free,
            **{
                k.lower(): summary["commands"][k]
                for k in ("OPTIMAL", "TRUNCATED", "DEGRADED", "SAFE")
            },
            "first_command_s": first_command,
        }


def _partition() -> None:
    for half, other in ((_HOSTS[:2], _HOSTS[2:]), (_HOSTS[2:], _HOSTS[:2])):
        for host in half:
            _drop(host, list(other), 100)
    time.sleep(_PARTITION_SECONDS)
    for host in _HOSTS:
        _drop(host, [], 0)


def _drop(host: str, senders: list[str], percent: int) -> None:
    """Lose this share of the packets that reach `host` from `senders`, and no others."""
    sources = ", ".join(_ADDRESS[name] for name in senders)
    chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
    rule = f"ip saddr {{ {sources} }} {chance} drop;" if percent else ""
    chain = f"chain incoming {{ type filter hook prerouting priority 0; {rule} }};"
    rules = f"flush ruleset\ntable ip faults {{ {chain} }}\n"
    subprocess.run([*_inside(host), "nft", "-f", "-"], input=rules.encode(), check=True)


def _namespace(name: str) -> str:
    return f"d3lmpc{os.getpid()}{name}"


def _inside(name: str) -> list[str]:
    return ["ip", "netns", "exec", _namespace(name)]


@contextlib.contextmanager
def _network() -> Iterator[None]:
    def ip(words: str) -> None:
        subprocess.run(["ip", *words.split()], check=True)

    switch = _namespace("switch")
    with contextlib.ExitStack() as stack:
        for name in ("switch", *_EVERYONE):
            ip(f"netns add {_namespace(name)}")
            stack.callback(ip, f"netns delete {_namespace(name)}")
        ip(f"-n {switch} link add wire up type bridge mcast_snooping 0")
        for name in _EVERYONE:
            own = _namespace(name)
            ip(f"-n {switch} link add to_{name} type veth peer name eth0 netns {own}")
            ip(f"-n {switch} link set to_{name} up master wire")
            ip(f"-n {own} address add {_ADDRESS[name]}/24 dev eth0")
            ip(f"-n {own} link set lo up")
            ip(f"-n {own} link set eth0 up")
            ip(f"-n {own} route add 224.0.0.0/4 dev eth0")
        yield
