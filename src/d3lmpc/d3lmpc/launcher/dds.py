"""The environment that sets DDS up for a run: on loopback, or across lossy links."""

import logging
import os
from pathlib import Path

from d3lmpc_core.errors import InputError
from d3lmpc_node.process import installation

Environment = dict[str, str | None]

# This leaves some of a domain's ports to drivers and tools.
MOST_PROCESSES = 96
# RTPS gives each domain 250 ports from 7400 on, and a participant two of them from the tenth on.
_PARTICIPANTS_OF_A_DOMAIN = 120
_MOST_CYCLONE_PROCESSES = 32
_log = logging.getLogger("d3lmpc")

# Fast DDS 3 (Kilted) reads the first, and Fast DDS 2 (Jazzy) the second.
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
_WAYS_OFF_LOOPBACK = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "ROS2_EASY_MODE",
    "ROS_LOCALHOST_ONLY",
    "FASTDDS_ENVIRONMENT_FILE",
)
_LOOPBACK = """\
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
        <mutation_tries>{peers}</mutation_tries>
      </builtin>
      <propertiesPolicy><properties>
        <property><name>fastdds.type_propagation</name><value>disabled</value></property>
      </properties></propertiesPolicy>
    </rtps>
  </participant>
"""
_LOSSY = """\
  <participant profile_name="d3lmpc" is_default_profile="true">
    <rtps>
      <builtin>
        <discovery_config>
          <leaseDuration><sec>30</sec></leaseDuration>
          <leaseAnnouncement><sec>1</sec></leaseAnnouncement>
        </discovery_config>
      </builtin>
      <propertiesPolicy><properties>
        <property><name>fastdds.max_message_size</name><value>1400</value></property>
        <property><name>fastdds.type_propagation</name><value>disabled</value></property>
      </properties></propertiesPolicy>
    </rtps>
  </participant>
  <data_writer profile_name="d3lmpc_writer" is_default_profile="true">
    <times><{heartbeat}><sec>0</sec><nanosec>100000000</nanosec></{heartbeat}></times>
  </data_writer>
"""


def require_loopback(domain: int, processes: int, asked_for: bool) -> None:
    """Refuse a run that could not start on loopback, and say where it will not be confined."""
    middleware = installation.middleware()
    if "cyclonedds" in middleware:
        if processes > _MOST_CYCLONE_PROCESSES:
            raise InputError(
                f"{middleware} finds at most {_MOST_CYCLONE_PROCESSES} processes on one machine, "
                f"and this run has {processes}; lower processes, or set ros.discovery to system"
            )
        _log.warning(
            f"{middleware} will look for nodes on this machine only, but it is not bound to "
            "loopback: other machines can still reach its ports"
        )
    elif not _uses_fast_dds():
        text = f"d3lmpc cannot keep {middleware} on loopback, so its own configuration decides"
        if asked_for:
            raise InputError(f"ros.discovery: {text}; set it to system, or use Fast DDS")
        _log.warning(f"{text} who can reach this run")
    elif (free := len(set(_discovery_ports(domain)) - _bound_ports())) < processes:
        raise InputError(
            f"ROS domain {domain} has ports for only {free} more processes on this machine, and "
            f"this run has {processes}; lower processes, or choose another ROS_DOMAIN_ID"
        )


def loopback_environment(folder: Path, domain: int, processes: int) -> Environment:
    """Variables that confine DDS to 127.0.0.1, with None for those to remove."""
    environment: Environment = dict.fromkeys(_WAYS_OFF_LOOPBACK)
    if not _uses_fast_dds():
        return environment | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    # ROS's own LOCALHOST range stops at 32 processes, and still listens on every interface.
    # Many processes announce themselves seldom, or discovery alone would fill the cores.
    many = processes > 16
    most_buffer = int(Path("/proc/sys/net/core/rmem_max").read_text())
    profiles = _LOOPBACK.format(
        buffer=max(min(2**22, most_buffer), 2**16),
        peers=len(_discovery_ports(domain)),
        lease=300 if many else 20,
        announce=15 if many else 1,
        greetings=1 if many else 5,
    )
    environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SYSTEM_DEFAULT"
    # A profile in the working folder would be read last, and win.
    environment["SKIP_DEFAULT_XML_FILE"] = "1"
    return environment | _use(folder, profiles)


def system_environment(folder: Path) -> Environment:
    """Discovery stays the user's, and so does a profile of their own.

    By default Fast DDS sends datagrams of up to 64 kB, of which one lost IP fragment loses all,
    and asks after lost ones every 3 s. Recordings would then never cross a lossy link.
    """
    if not _uses_fast_dds() or any(os.environ.get(name) for name in _PROFILE_VARIABLES):
        return {}
    heartbeat = "heartbeatPeriod" if installation.has_fast_dds_2() else "heartbeat_period"
    return _use(folder, _LOSSY.format(heartbeat=heartbeat))


def _use(folder: Path, profiles: str) -> Environment:
    path = folder / "fastdds.xml"
    path.write_text(f'<profiles xmlns="http://www.eprosima.com">\n{profiles}</profiles>\n')
    new, old = _PROFILE_VARIABLES
    # Kilted warns of the old variable.
    return {new: str(path), old: str(path) if installation.has_fast_dds_2() else None}


def _uses_fast_dds() -> bool:
    return "fastrtps" in installation.middleware()


def _discovery_ports(domain: int) -> range:
    """A participant takes the first that is free, so any may be that of a driver, or our own."""
    first = 7410 + 250 * domain
    return range(first, min(first + 2 * _PARTICIPANTS_OF_A_DOMAIN, 2**16 - 1), 2)


def _bound_ports() -> set[int]:
    rows = Path("/proc/net/udp").read_text().splitlines()[1:]
    return {int(row.split()[1].rpartition(":")[2], 16) for row in rows}
