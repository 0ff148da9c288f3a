"""The bridge's process alone. The test plays the robot, the controller and the clock."""

import math

import pytest
from builtin_interfaces.msg import Time
from d3lmpc_msgs.msg import Command, State
from rosgraph_msgs.msg import Clock

from support.devices import Robot

SAFE = 0.25


class Bench:
    def __init__(self, d3lmpc, peer):
        scenario = d3lmpc.scenario(
            topology={"n": 1},
            plant={"kind": "external", "states": 1},
            clock="realtime",
            period=1,
            limits={"u_safe": SAFE},
            data={"record": True, "dither": 1, "abort_max": 5},
            joints={
                "names": ["a"],
                "measure": ["position"],
                "command_topic": "/arm/commands",
                "command_order": ["a"],
            },
            hosts={"cabinet": [], "elsewhere": ["s0"]},
            ros={"discovery": "loopback", "use_sim_time": True},
        )
        self._peer, self.robot, self.step, self.position = peer, Robot(peer), 0, 1.0
        self._states = peer.collect(State, "/d3lmpc/s0/state")
        self._applied = peer.collect(Command, "/d3lmpc/s0/applied")
        self._commands = peer.create_publisher(Command, "/d3lmpc/s0/command", 10)
        self._clock = peer.create_publisher(Clock, "/clock", 10)
        self.run = d3lmpc.start("launch", scenario, "host:=cabinet")
        self.robot.keep_publishing(lambda: {"name": ["a"], "position": [self.position]})
        peer.until(self._is_connected)

    def _is_connected(self):
        self._end_step()
        self._set_clock(0.0)
        self.robot.spin(0.1)
        return self.step in self.measured and self._commands.get_subscription_count()

    def _set_clock(self, fraction):
        self._clock.publish(Clock(clock=Time(sec=self.step, nanosec=int(fraction * 1e9))))

    def _end_step(self):
        self._set_clock(0.9)
        # Nothing orders messages on different topics, so those sent so far get a head start.
        self.robot.spin(0.25)
        self.step += 1

    @property
    def measured(self):
        return [state.step for state in self._states]

    def send(self, u, status=Command.OPTIMAL, ahead=1):
        self._commands.publish(Command(step=self.step + ahead, u=u, status=status))

    def advance(self, late=0.0):
        """Begins the next step, and returns what the robot gets for it."""
        self._end_step()
        before = len(self.robot.commands)

        def answered():
            self._set_clock(late)
            return self._applied[-1].step == self.step and len(self.robot.commands) > before

        self._peer.until(answered)
        assert list(self._applied[-1].u) == self.robot.commands[before]
        return self.robot.commands[before][0]


@pytest.fixture
def bench(d3lmpc, peer):
    return Bench(d3lmpc, peer)


def test_stale_or_unsound_command_becomes_the_safe_input(bench):
    bench.send([-1.0])
    assert [bench.advance() for _ in range(3)] == [-1.0, -1.0, SAFE]
    for unsound in ([math.nan], [math.inf], [], [1.0, 2.0]):
        bench.send([0.5])
        assert bench.advance() == 0.5
        bench.send(unsound)
        assert bench.advance() == SAFE
    bench.send([0.7], ahead=2)
    bench.send([0.8], ahead=-1)
    assert [bench.advance() for _ in range(2)] == [SAFE, SAFE]
    bench.send([0.6])
    bench.send([0.9], ahead=0)
    assert bench.advance() == 0.6


def test_recording_omits_steps_with_another_input_and_stops_at_an_abort_limit(bench, peer):
    first = bench.step + 1
    bench.send([1.0], Command.EXCITING)
    assert [bench.advance(), bench.advance()] == [1.0, 1.0]
    bench.send([2.0], Command.EXCITING)
    assert bench.advance() == 2.0
    bench.send([3.0], Command.EXCITING)
    assert bench.advance(late=0.5) == 3.0
    bench.send([4.0], Command.EXCITING)
    bench.position = 5.5
    bench.advance()
    peer.until(lambda: bench.run.process.poll() is not None)
    assert [step - first for step in bench.measured if step >= first] == [0, 2, 4]
    assert bench.run.wait() == 1
    assert "recording stopped: s0.x0 reached 5.5" in bench.run.output
    assert bench.robot.commands[-1] == [SAFE]
