"""For how long something that keeps failing is left alone."""

from dataclasses import dataclass

from schedulers.contract import Refusal, RefusalKind

FIRST_DELAY = 2.0
LONGEST_DELAY = 300.0


@dataclass(frozen=True)
class Backoff:
    """A time during which a failing model or peer is not tried again."""

    delay: float
    until: float
    cause: str
    failures: int = 1
    """How many times in a row it has failed."""

    def refusal(self, now: float) -> Refusal | None:
        """Give the refusal for a request that comes now, or None if the back-off has run out."""
        left = self.until - now
        if left <= 0:
            return None
        message = f"not trying again for {left:.0f}s: {self.cause}"
        return Refusal(RefusalKind.BACKING_OFF, message, left)


def next_backoff(
    previous: Backoff | None,
    now: float,
    cause: str,
    failures: int | None = None,
    longest: float = LONGEST_DELAY,
) -> Backoff:
    """Make the back-off that follows a failure. Its delay doubles with each one.

    Without `failures`, there has been one more than `previous` counts.
    """
    if not failures:
        failures = previous.failures + 1 if previous else 1
    delay = min(FIRST_DELAY * 2 ** min(failures - 1, 16), longest)
    return Backoff(delay, now + delay, cause, failures)
