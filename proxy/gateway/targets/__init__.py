"""Where a request can go. A model here, a model on Ray and a peer's model are all a `Target`."""

from proxy.gateway.targets.base import Origin, Target
from proxy.gateway.targets.registry import Targets

__all__ = ["Origin", "Target", "Targets"]
