"""A request's body: its named fields are read and rewritten, and all else keeps its bytes."""

from proxy.body.body import Body, FormBody, JsonBody
from proxy.body.json_text import Edit

__all__ = ["Body", "Edit", "FormBody", "JsonBody"]
