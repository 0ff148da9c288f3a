"""The environment that sets DDS up for a run: on loopback, or across lossy links."""

import os
from pathlib import Path

# Fast DDS gives up finding a port of its own after so many participants on one machine.
MOST_PROCESSES = 96
Environment = dict[str, str | None]

# Fast DDS 3 (Kilted) reads the first, and Fast DDS 2 (Jazzy) the second.
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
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


def loopback_environment(folder: Path, processes: int) -> Environment:
    """Variables that confine DDS to 127.0.0.1, with None for those to remove."""
    environment: Environment = dict.fromkeys(
        ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "ROS2_EASY_MODE", "ROS_LOCALHOST_ONLY")
    )
    if not _uses_fast_dds():
        return environment | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    # ROS's own LOCALHOST range stops at 32 processes, and still listens on every interface.
    # Many processes announce themselves seldom, or discovery alone would fill the cores.
    many = processes > 16
    most_buffer = int(Path("/proc/sys/net/core/rmem_max").read_text())
    profiles = _LOOPBACK.format(
        buffer=max(min(2**22, most_buffer), 2**16),
        peers=processes + 16,
        lease=300 if many else 20,
        announce=15 if many else 1,
        greetings=1 if many else 5,
    )
    return (
        environment | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT"} | _use(folder, profiles)
    )


def system_environment(folder: Path) -> Environment:
    """Discovery stays the user's, and so does a profile of their own.

    By default Fast DDS sends datagrams of up to 64 kB, of which one lost IP fragment loses all,
    and asks after lost ones every 3 s. Recordings would then never cross a lossy link.
    """
    if not _uses_fast_dds() or any(os.environ.get(name) for name in _PROFILE_VARIABLES):
        return {}
    heartbeat = "heartbeatPeriod" if _is_jazzy() else "heartbeat_period"
    return _use(folder, _LOSSY.format(heartbeat=heartbeat))


def _use(folder: Path, profiles: str) -> Environment:
    path = folder / "fastdds.xml"
    path.write_text(f'<profiles xmlns="http://www.eprosima.com">\n{profiles}</profiles>\n')
    new, old = _PROFILE_VARIABLES
    return {new: str(path), old: str(path) if _is_jazzy() else None}


def _uses_fast_dds() -> bool:
    return "fastrtps" in (os.environ.get("RMW_IMPLEMENTATION") or "fastrtps")


def _is_jazzy() -> bool:
    return os.environ.get("ROS_DISTRO") == "jazzy"
