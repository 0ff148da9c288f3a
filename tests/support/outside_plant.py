"""A plant of the test's own, which knows only `State` and `Command`."""

import time

import numpy as np
from d3lmpc_msgs.msg import Command, State

from support.plants import excite


def write_log(path, plant, period=0.2):
    steps, x, u = excite(plant, samples=200)
    network = plant.network
    signals = [s for name in network.names for s in network.measured_signals(name)]
    signals += [s for name in network.names for s in network.input_signals(name)]
    table = np.column_stack([steps * period, x, u])
    np.savetxt(path, table, "%.17g", ",", header=",".join(["time", *signals]), comments="")
    return path


class OutsidePlant:
    def __init__(self, peer, plant, qos=10, topic="/d3lmpc/{}/{}".format):
        """`topic` gives the full name for a subsystem and "state" or "command"."""
        self._peer, self._plant, self.names = peer, plant, plant.network.names
        self._outlets = {
            i: peer.create_publisher(State, topic(i, "state"), qos) for i in self.names
        }
        self.heard = {i: peer.collect(Command, topic(i, "command")) for i in self.names}
        self.x, self.step, self.states = plant.x0, 0, [plant.x0]
        self._u = np.zeros(len(self.names))

    def publish(self, spoil=None):
        """`spoil` maps a subsystem to the values to send for it, or to None for silence."""
        layout = self._plant.network.layout("states")
        for name, outlet in self._outlets.items():
            if (values := (spoil or {}).get(name, self.x[layout[name]])) is not None:
                outlet.publish(State(step=self.step, x=[float(value) for value in values]))

    def commands(self, step):
        """The last command of each subsystem for this step."""
        return {i: c for i, heard in self.heard.items() for c in heard[-50:] if c.step == step}

    def step_in_lockstep(self, load=0.0):
        for _ in range(300):
            self.publish()
            if self.spin(0.3, lambda: len(self.commands(self.step)) == len(self.names)):
                commands = self.commands(self.step)
                u = np.array([commands[name].u[0] for name in self.names])
                self._advance(u + load)
                return u
        raise AssertionError(f"no commands for step {self.step}")

    def step_in_real_time(self, period, spoil=None):
        """Returns the commands that came in time for the next step."""
        self.publish(spoil)
        self.spin(period)
        self._advance(self._u)
        commands = self.commands(self.step)
        self._u = np.array([commands[i].u[0] if i in commands else 0.0 for i in self.names])
        return commands

    def spin(self, seconds, done=lambda: False):
        end = time.monotonic() + seconds
        self._peer.until(lambda: done() or time.monotonic() > end)
        return done()

    def _advance(self, u):
        self.x, self.step = self._plant.a @ self.x + self._plant.b @ u, self.step + 1
        self.states.append(self.x)
