"""For how long something that keeps failing is left alone."""

from dataclasses import dataclass

from schedulers.contract import Refusal, RefusalKind

FIRST_DELAY, LONGEST_DELAY = 2.0, 300.0


@dataclass(frozen=True)
class Backoff:
    delay: float
    until: float
    cause: str
    failures: int = 1
    """In a row."""

    def refusal(self, now: float) -> Refusal | None:
        """None once it has run out."""
        left = self.until - now
        message = f"not trying again for {left:.0f}s: {self.cause}"
        return Refusal(RefusalKind.BACKING_OFF, message, left) if left > 0 else None


def next_backoff(
    previous: Backoff | None,
    now: float,
    cause: str,
    failures: int | None = None,
    longest: float = LONGEST_DELAY,
) -> Backoff:
    """The delay doubles with each failure. Without `failures`, there has been one more."""
    failures = failures or (previous.failures + 1 if previous else 1)
    delay = min(FIRST_DELAY * 2 ** min(failures - 1, 16), longest)
    return Backoff(delay, now + delay, cause, failures)
