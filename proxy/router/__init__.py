"""Where the scheduler's decisions meet the engines."""

from proxy.router.request import Kind, Request
from proxy.router.router import Router

__all__ = ["Kind", "Request", "Router"]
