"""Where the scheduler's decisions meet the engines."""

from proxy.router.effects import Lease
from proxy.router.router import Router

__all__ = ["Lease", "Router"]
