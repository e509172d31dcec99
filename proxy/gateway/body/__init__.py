"""A request's body: its named fields are read and rewritten, and all else keeps its bytes."""

from proxy.core.json_text import Edit
from proxy.gateway.body.body import Body, FormBody, JsonBody

__all__ = ["Body", "Edit", "FormBody", "JsonBody"]
