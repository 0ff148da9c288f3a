"""Keeps a run on loopback, and apart from other runs."""

import os
import socket
from pathlib import Path

from d3lmpc_core.errors import InputError

# Fast DDS gives up finding a port of its own after so many participants on one machine.
MOST_PROCESSES = 96

_PROFILE = """\
<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>loopback</transport_id>
      <type>UDPv4</type>
      <receiveBufferSize>{buffer}</receiveBufferSize>
      <maxInitialPeersRange>{peers}</maxInitialPeersRange>
      <interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="d3lmpc" is_default_profile="true">
    <rtps>
      <userTransports><transport_id>loopback</transport_id></userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
      <builtin>
        <discovery_config>
          <leaseDuration><sec>{lease}</sec></leaseDuration>
          <leaseAnnouncement><sec>{announce}</sec></leaseAnnouncement>
          <initialAnnouncements><count>{greetings}</count></initialAnnouncements>
        </discovery_config>
        <metatrafficUnicastLocatorList>
          <locator><udpv4><address>127.0.0.1</address></udpv4></locator>
        </metatrafficUnicastLocatorList>
        <initialPeersList>
          <locator><udpv4><address>127.0.0.1</address></udpv4></locator>
        </initialPeersList>
      </builtin>
      <propertiesPolicy><properties><property>
        <name>fastdds.type_propagation</name><value>disabled</value>
      </property></properties></propertiesPolicy>
    </rtps>
  </participant>
</profiles>
"""


def domain() -> int:
    text = os.environ.get("ROS_DOMAIN_ID", "").strip() or "0"
    if not text.isdecimal() or int(text) > 232:
        raise InputError(f"ROS_DOMAIN_ID must be a number from 0 to 232, not {text}")
    return int(text)


def claim_domain(host: str | None) -> socket.socket:
    """Hold this ROS domain until the socket closes. Different hosts' shares may run side by side.

    An abstract socket needs no file, ends with its process, and belongs to one network
    namespace, just as the loopback interface does.
    """
    whole = f"d3lmpc-domain-{domain()}"
    name = whole if host is None else f"{whole}/{host.encode().hex():.64}"
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(f"\0{name}")
        lines = Path("/proc/net/unix").read_text(errors="replace").splitlines()
        held = {line.rpartition(" @")[2] for line in lines} - {name}
        taken = whole in held or (host is None and any(k.startswith(f"{whole}/") for k in held))
    except OSError:
        taken = True
    if taken:
        lock.close()
        raise InputError(
            f"another d3lmpc run is using ROS domain {domain()} on this machine; "
            "stop it, or give this run another ROS_DOMAIN_ID"
        )
    return lock


def loopback_environment(folder: Path, processes: int) -> dict[str, str | None]:
    """Variables that confine DDS to 127.0.0.1, with None for those to remove."""
    environment: dict[str, str | None] = dict.fromkeys(
        ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "ROS2_EASY_MODE", "ROS_LOCALHOST_ONLY")
    )
    if "fastrtps" not in (os.environ.get("RMW_IMPLEMENTATION") or "fastrtps"):
        return environment | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    # ROS's own LOCALHOST range stops at 32 processes, and still listens on every interface.
    # Many processes announce themselves seldom, or discovery alone would fill the cores.
    many = processes > 16
    most_buffer = int(Path("/proc/sys/net/core/rmem_max").read_text())
    profile = folder / "fastdds.xml"
    profile.write_text(
        _PROFILE.format(
            buffer=max(min(2**22, most_buffer), 2**16),
            peers=processes + 16,
            lease=300 if many else 20,
            announce=15 if many else 1,
            greetings=1 if many else 5,
        )
    )
    return environment | {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",
        # Fast DDS 3 reads the first, and warns if the second is set; Fast DDS 2 reads the second.
        "FASTDDS_DEFAULT_PROFILES_FILE": str(profile),
        "FASTRTPS_DEFAULT_PROFILES_FILE": str(profile) if _is_jazzy() else None,
    }


def _is_jazzy() -> bool:
    return os.environ.get("ROS_DISTRO") == "jazzy"
