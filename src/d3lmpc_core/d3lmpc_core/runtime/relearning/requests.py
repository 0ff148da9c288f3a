"""The state machine of one member's request for relearning."""

from dataclasses import dataclass
from enum import Enum, auto

from d3lmpc_core.runtime.relearning.settings import RELEARNING

ASKED = "it was asked to"
MISMATCH = "it no longer behaves as in its data"
BEHIND = "its neighbours have newer responses"

Event = Enum("Event", "CAUSE READY NOT_READY ADOPTED SWITCHED FAILED WITHDRAWN WAITED SPENT RESET")


class State(Enum):
    IDLE = auto()
    ACQUIRING = auto()  # Its neighbourhood probes, and acquires fresh data.
    ANSWERED = auto()  # All have a candidate model, but one may also answer another request.
    SWITCHING = auto()  # It has adopted its own, and the solver is being rebuilt.
    PAUSED = auto()  # A try has failed.
    GIVEN_UP = auto()  # Its tries are spent, until the cause is gone or the user asks.


_WHILE_OPEN = {
    Event.ADOPTED: State.SWITCHING,
    Event.FAILED: State.PAUSED,
    Event.WITHDRAWN: State.IDLE,
}
# An event that a state does not list leaves it as it is.
TRANSITIONS = {
    State.IDLE: {Event.CAUSE: State.ACQUIRING, Event.SPENT: State.GIVEN_UP},
    State.ACQUIRING: {Event.READY: State.ANSWERED} | _WHILE_OPEN,
    State.ANSWERED: {Event.NOT_READY: State.ACQUIRING} | _WHILE_OPEN,
    State.SWITCHING: {Event.SWITCHED: State.IDLE},
    State.PAUSED: {Event.WAITED: State.IDLE, Event.RESET: State.IDLE},
    State.GIVEN_UP: {Event.RESET: State.IDLE},
}


@dataclass
class Request:
    state: State = State.IDLE
    # Of the present try. The generation is 0 where a member only catches up with its neighbours.
    cause: str = ""
    step: int = 0
    generation: int = 0
    # Whether the user's request waits for its turn.
    asked: bool = False
    tries: int = 0
    # The steps left of a pause, and those since there last was a cause.
    pause: int = 0
    quiet: int = 0

    @property
    def is_open(self) -> bool:
        return self.state in (State.ACQUIRING, State.ANSWERED)

    def on(self, event: Event) -> bool:
        """Returns whether the state has changed."""
        before, self.state = self.state, TRANSITIONS[self.state].get(event, self.state)
        return self.state is not before

    def tick(self, cause: str | None, step: int, generation: int) -> bool:
        """Call once a step, with the cause if there is one. Returns whether a try begins."""
        self.pause -= 1
        self.quiet = 0 if cause or self.is_open else self.quiet + 1
        if self.pause <= 0:
            self.on(Event.WAITED)
        if self.quiet > RELEARNING.quiet_steps:
            self.reset()
        if self.tries >= RELEARNING.tries:
            self.on(Event.SPENT)
        if not (cause and self.on(Event.CAUSE)):
            return False
        self.cause, self.step, self.generation = cause, step, generation * (cause != BEHIND)
        self.asked, self.tries = False, self.tries + 1
        return True

    def fail(self, hopeless: bool) -> bool:
        """Returns whether the member will try again."""
        self.on(Event.FAILED)
        self.pause = RELEARNING.pause_steps
        if hopeless and self.cause != ASKED:
            self.tries = RELEARNING.tries
        return self.tries < RELEARNING.tries and self.cause != ASKED

    def reset(self) -> None:
        self.on(Event.RESET)
        self.tries = self.pause = 0
