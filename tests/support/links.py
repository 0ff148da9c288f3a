"""Controllers joined by seeded, unreliable links, on a clock that the test drives."""

import heapq
import itertools
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.identification.dataset import DatasetFiles
from d3lmpc_core.messages import Bulletin, Claim, Commands, Iterate, Share
from d3lmpc_core.runtime.controller import Controller
from support.plants import group_of


@dataclass
class Faults:
    loss: float = 0.0
    duplication: float = 0.0
    # Each message takes a random time up to this, so messages overtake each other.
    delay: float = 0.0
    # What every message takes on top of that.
    latency: float = 0.0


class Mesh:
    """`shares` lists the members of each controller. Shares are latched, as over ROS."""

    def __init__(
        self,
        network,
        recordings,
        shares,
        objective=None,
        faults=None,
        seed=0,
        group=None,
        folder=None,
        **settings,
    ):
        self.network, self.shares, self.faults = network, shares, faults or Faults()
        group = group or (lambda names: group_of(network, objective, names, **settings))
        self._group, self._recordings, self._folder = group, recordings, folder
        self._random, self._order = np.random.default_rng(seed), itertools.count()
        self._queue, self._latched = [], {}
        self.now, self.commands, self.iterates = 0.0, [], []
        self.controllers = [self._build(names) for names in shares]

    def _build(self, names):
        group, own = self._group(names), {i: self._recordings[i] for i in names}
        return Controller(group, own, files=DatasetFiles(group, self._folder, self._folder))

    def kill(self, number):
        self.controllers[number] = None

    def restart(self, number):
        self.controllers[number] = self._build(self.shares[number])
        for share in self._latched.values():
            self._post(number, share)

    def measure(self, step, x, spoil=lambda name, values: values):
        """Hands out the states. `spoil` may change one, or return None to lose it."""
        layout = self.network.layout("measured")
        for names, controller in zip(self.shares, self.controllers, strict=True):
            for name in names if controller else ():
                if (values := spoil(name, x[layout[name]].copy())) is not None:
                    controller.measure(name, step, values, self.now)

    def run(self, until, done=lambda: False):
        """Lets time pass, up to `until` or until `done()`."""
        for _ in range(1_000_000):
            if done():
                return
            due = [(c.wake_time(self.now), n) for n, c in enumerate(self.controllers) if c]
            wake, number = min(due, default=(np.inf, None))
            arrival = self._queue[0][0] if self._queue else np.inf
            if min(wake, arrival) > until:
                self.now = until
                return
            self.now = max(self.now, min(wake, arrival))
            if arrival <= max(wake, self.now):
                _, _, number, message = heapq.heappop(self._queue)
                if self.controllers[number]:
                    self.controllers[number].receive(message, self.now)
            else:
                for output in self.controllers[number].poll(self.now):
                    self._send(number, output)
                # Work takes time, or a solver that cannot converge would never see its deadline.
                self.now += 1e-5
        raise AssertionError("the controllers are spinning")

    def learn(self):
        self.run(self.now + 100, lambda: all(c.planner for c in self.controllers if c))
        assert all(c.planner for c in self.controllers if c)

    def answers(self, step):
        """The last input and status of each subsystem that has commanded this step."""
        found = {}
        for group, commands in self.commands:
            for name in group.members if commands.step == step else ():
                found[name] = commands.u[group.of_inputs[name]], commands.status[group.index[name]]
        return found

    def step(self, x):
        """One step in lock-step."""
        step = self.commands[-1][1].step + 1 if self.commands else 0
        self.commands.clear()
        self.measure(step, x)
        self.run(self.now + 1e4, lambda: len(self.commands) == len(self.shares))
        answers = self.answers(step)
        assert len(answers) == len(self.network.names), "deadlock"
        u, status = zip(*(answers[name] for name in self.network.names), strict=True)
        iterations = np.concatenate([commands.iterations for _, commands in self.commands])
        return Commands(step, step, x, np.concatenate(u), np.array(status), iterations)

    def _send(self, sender, output):
        if isinstance(output, Commands):
            self.commands.append((self.controllers[sender].group, output))
        elif isinstance(output, Share | Bulletin | Iterate | Claim):
            if isinstance(output, Share):
                self._latched[output.sender, output.stage] = output
            elif isinstance(output, Iterate):
                self.iterates.append(output)
            for number in range(len(self.shares)):
                self._post(number, output)

    def _post(self, number, message):
        controller, random = self.controllers[number], self._random
        if not controller:
            return
        latched = isinstance(message, Share)
        group = controller.group
        senders = group.remote_partners if isinstance(message, Iterate) else group.remote_heard
        if message.sender in senders:
            for _ in range(1 + (random.random() < self.faults.duplication)):
                if latched or random.random() >= self.faults.loss:
                    arrival = self.now + self.faults.latency + random.random() * self.faults.delay
                    heapq.heappush(self._queue, (arrival, next(self._order), number, message))


class SlowShares(Mesh):
    """Shares and bulletins may take several steps, while iterates still make their rounds."""

    slow = None

    def _post(self, number, message):
        usual = self.faults
        if self.slow and isinstance(message, Share | Bulletin):
            self.faults = self.slow
        super()._post(number, message)
        self.faults = usual


def split(names, count):
    return [[str(name) for name in part] for part in np.array_split(names, count)]


def run_in_real_time(
    mesh, plant, steps, period=0.2, before_step=lambda _: None, spoil=None, start=0
):
    """The plant ticks whatever the controllers do. Returns its states and each step's answers."""
    layout = plant.network.layout("inputs")
    x, u, states, answered = plant.x0, np.zeros(layout.size), [], []
    for step in range(start, start + steps):
        before_step(step)
        tick = mesh.now + period
        mesh.measure(step, x, (lambda i, v, k=step: spoil(k, i, v)) if spoil else lambda _, v: v)
        mesh.run(tick)
        x, u = plant.a @ x + plant.b @ u, np.zeros(layout.size)
        answered.append(mesh.answers(step + 1))
        for name, (values, _) in answered[-1].items():
            u[layout[name]] = values
        states.append(x)
    return np.array(states), answered
