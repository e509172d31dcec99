"""What swapyard knows of each kind of engine, one module for each. It does no I/O.

`base.py` has all the questions that the rest of swapyard asks, and `registry.py` lists the engines.
"""

from proxy.backends.abilities import Abilities
from proxy.backends.base import Backend
from proxy.backends.registry import backend_for

__all__ = ["Abilities", "Backend", "backend_for"]
