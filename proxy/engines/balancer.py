"""Which of a model's engines takes a request."""

from collections import OrderedDict
from collections.abc import Sequence

from proxy.engines.instance import Instance
from proxy.engines.prefix import Prefix

_REMEMBERED = 4096
_CLEARLY_BUSIER = 2


class Balancer:
    """It outlasts a swap, as the saved prompt caches do."""

    def __init__(self) -> None:
        self._homes: OrderedDict[int, int] = OrderedDict()

    def choose(
        self, instances: Sequence[Instance], limit: float, prefix: Prefix | None
    ) -> Instance:
        # Among equals the longest unused, whose cache is least likely to be missed.
        choice = min(instances, key=lambda instance: (instance.in_flight, instance.last_lent))
        if prefix is None or prefix.conversation is None:
            return choice
        home = self._homes.pop(prefix.conversation, None)
        too_busy = min(limit, choice.in_flight + (_CLEARLY_BUSIER if prefix.has_history else 1))
        choice = next((i for i in instances if i.index == home and i.in_flight < too_busy), choice)
        self._homes[prefix.conversation] = choice.index
        if len(self._homes) > _REMEMBERED:
            self._homes.popitem(last=False)
        return choice
