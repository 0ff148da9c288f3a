"""`python crowd.py COUNT` holds so many DDS participants until it is stopped."""

import sys
import time

# On loopback, and looking for nobody: only those who probe its port find such a participant.
NO_PEERS_PROFILE = """\
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors><transport_descriptor>
    <transport_id>quiet</transport_id><type>UDPv4</type>
    <interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>
  </transport_descriptor></transport_descriptors>
  <participant profile_name="quiet" is_default_profile="true"><rtps>
    <userTransports><transport_id>quiet</transport_id></userTransports>
    <useBuiltinTransports>false</useBuiltinTransports>
    <builtin>
      <metatrafficUnicastLocatorList>
        <locator><udpv4><address>127.0.0.1</address></udpv4></locator>
      </metatrafficUnicastLocatorList>
      <initialPeersList>
        <locator><udpv4><address>127.0.0.1</address><port>7399</port></udpv4></locator>
      </initialPeersList>
    </builtin>
  </rtps></participant>
</profiles>
"""

if __name__ == "__main__":
    import rclpy

    nodes = []
    for number in range(int(sys.argv[1])):
        context = rclpy.Context()
        rclpy.init(args=[], context=context)
        options = {"enable_rosout": False, "start_parameter_services": False}
        nodes.append(rclpy.create_node(f"bystander{number}", context=context, **options))
    print("gathered", flush=True)
    time.sleep(300)
