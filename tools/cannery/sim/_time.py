"""Virtual time, in nanoseconds.

Each board has a clock of its own, which times everything wired to that board alone. Boards meet
only on the CAN wire, whose events are on the shared timeline.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Protocol

from rp2040py.clock.simulation_clock import SimulationClock

Clock = SimulationClock
US = 1e3
MS = 1e6
SECOND = 1e9

# Nothing that starts on the wire shows sooner than an 18-bit error frame at 1 Mbit/s, so boards
# can run this far ahead of each other and still see every event on time.
_LOOKAHEAD = 16 * US


class Violation(AssertionError):
    """The firmware did what a chip, a bus or a module doesn't allow."""


class Processor(Protocol):
    def wakes_at(self) -> float:
        """The earliest time at which it could do anything unprompted."""

    def run_until(self, time: float) -> None: ...


def next_alarm(clock: Clock) -> float:
    return clock.nanos + clock.nanos_to_next_alarm if clock.has_scheduled_alarm else math.inf


class Timeline:
    def __init__(self) -> None:
        self.now = 0.0
        self.processors: list[Processor] = []
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()

    def at(self, time: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (time if time > self.now else self.now, next(self._order), action))

    def run(self, end: float, done: Callable[[], object] | None = None) -> bool:
        """Until `done()` holds, which gives True, or else until `end`."""
        events = self._events
        while not (done and done()):
            if self.now >= end and not (events and events[0][0] <= end):
                return False
            horizon = min(end, events[0][0]) if events and (done or self.processors) else end
            for processor in self.processors:
                horizon = min(horizon, max(processor.wakes_at(), self.now) + _LOOKAHEAD)
            for processor in self.processors:
                processor.run_until(horizon)
            while events and events[0][0] <= horizon:
                self.now, _, action = heapq.heappop(events)
                action()
            self.now = horizon
        return True
