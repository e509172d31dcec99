"""Why a model is stopped, and what follows from each reason.

A user's own scheduler may give any string as a reason. So a reason is typed as `str` and compared
with `==`. A model that stops for an unknown reason does not sleep, is not killed, and is logged.
"""

from enum import StrEnum


class StopReason(StrEnum):
    """The reasons that swapyard itself gives. Their values are labels of a metric."""

    SWAP = "swap"
    """It is evicted to make room for another model."""
    TTL = "ttl"
    """It has been idle for its `ttl`."""
    UNLOAD = "unload"
    """An operator or a client asked for it to be unloaded."""
    RELOAD = "reload"
    """A new config has changed its process, or removed it."""
    SHUTDOWN = "shutdown"
    """swapyard is shutting down."""
    CRASH = "crash"
    """Its last engine has died, or has stopped answering."""
    FAILED_START = "failed_start"
    """Its load has failed."""
    WRONG_GUESS = "wrong_guess"
    """It was loaded ahead, and is now in the way of a live request."""
    ABANDONED = "abandoned"
    """No client waits for its load, which is now in the way of a live request."""
    NO_ROOM = "no_room"
    """The cluster has lost the room for its load, so its requests go back to the queue."""
    ROOM_ON_A_GPU = "room_on_a_gpu"
    """It was put on the CPU for want of room, and its next load can have a GPU."""

    # The rest apply only to a model that is asleep.

    SLEEP_TTL = "sleep_ttl"
    """It has slept for its `sleep.ttl`, or is no longer configured to sleep."""
    MAX_SLEEPING = "max_sleeping"
    """More models sleep than `maxSleeping` allows, and it has slept longest."""
    BUDGET = "budget"
    """A starting model needs the memory that it still holds."""
    PORT = "port"
    """A starting model needs its port."""
    FAILED_NEIGHBOUR = "failed_neighbour"
    """Another model failed to start beside it, and is tried again without any sleeper."""


def allows_sleep(reason: str) -> bool:
    """Whether the model may fall asleep rather than exit, since it may be wanted again."""
    return reason in (StopReason.SWAP, StopReason.TTL, StopReason.WRONG_GUESS)


def kills_at_once(reason: str) -> bool:
    """Whether the model's engines are killed, rather than given time to exit."""
    return reason in (StopReason.WRONG_GUESS, StopReason.ABANDONED)


def is_logged(reason: str) -> bool:
    """Whether the stop gets a line in the log. A swap, a crash and a failed start log their own."""
    return reason not in (StopReason.SWAP, StopReason.CRASH, StopReason.FAILED_START)
