"""What each model can do: from its command and files, then its engine, then what the user wrote."""

from proxy.models.capabilities.registry import Capabilities

__all__ = ["Capabilities"]
