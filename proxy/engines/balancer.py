"""Which of a model's engines takes a request."""

from collections import OrderedDict
from collections.abc import Sequence

from proxy.engines.instance import Instance
from proxy.engines.prefix import Prefix

_REMEMBERED = 4096
_CLEARLY_BUSIER = 2


class Balancer:
    """Sends each conversation back to the engine that had it last, unless that is too busy.

    It outlasts a swap, as the saved prompt caches do.
    """

    def __init__(self) -> None:
        self._homes: OrderedDict[int, int] = OrderedDict()
        """This maps each recent conversation to the index of the engine that had it last."""

    def choose(
        self, instances: Sequence[Instance], limit: float, prefix: Prefix | None
    ) -> Instance:
        """Pick the conversation's last engine if it is below `limit`, or else the least busy."""
        # Among equals it is the longest unused, whose cache is least likely to be missed.
        choice = min(instances, key=lambda instance: (instance.in_flight, instance.last_lent))
        if prefix is None or prefix.conversation is None:
            return choice
        home = self._homes.pop(prefix.conversation, None)
        margin = _CLEARLY_BUSIER if prefix.has_history else 1
        too_busy = min(limit, choice.in_flight + margin)
        for instance in instances:
            if instance.index == home and instance.in_flight < too_busy:
                choice = instance
                break
        self._homes[prefix.conversation] = choice.index
        if len(self._homes) > _REMEMBERED:
            self._homes.popitem(last=False)
        return choice
