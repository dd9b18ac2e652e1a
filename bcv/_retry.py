"""When to try a failed request again. Decisions only: the caller does the waiting."""

import random
from dataclasses import dataclass

from bcv._errors import StalledError, UnavailableError

_ATTEMPTS = 8
# Google and R2 allow one write a second per object, so a queue of writers meets 429 many times in a row.
_THROTTLED_ATTEMPTS = 20
_READ_STALLS = 3
# A large body on a slow link looks like a stall while the kernel drains it, so writes get longer.
_WRITE_STALLS = 5


def backoff(attempt: int, *, first: float = 0.05, longest: float = 2.0) -> float:
    """Seconds to wait after failure number `attempt` (from 1), jittered so that rivals drift apart."""
    return min(longest, first * 2.0 ** min(attempt - 1, 20)) * random.uniform(0.5, 1.0)


@dataclass
class Attempts:
    """The failures of one request so far."""

    sends_body: bool
    failures: int = 0
    stalls: int = 0

    @property
    def timeout_factor(self) -> int:
        return 1 << self.stalls

    def delay_after(self, error: UnavailableError) -> float | None:
        """Count the failure, and return the seconds to wait, or None to give up."""
        self.failures += 1
        self.stalls += isinstance(error, StalledError)
        if self.stalls >= (_WRITE_STALLS if self.sends_body else _READ_STALLS):
            return None
        if self.failures >= (_THROTTLED_ATTEMPTS if error.status == 429 else _ATTEMPTS):
            return None
        return backoff(self.failures)
