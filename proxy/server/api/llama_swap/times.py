"""Moments as RFC 3339."""

from contextlib import suppress
from datetime import UTC, datetime

from proxy.core.errors import bad_request
from proxy.server.http.context import Context


def as_text(moment: float) -> str:
    """Format a Unix time, always in one length and zone, since some tools compare these as text."""
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%dT%H:%M:%S.%f}Z"


def as_datetime(moment: float) -> datetime:
    return datetime.fromtimestamp(moment, UTC)


def in_query(context: Context, name: str) -> datetime | None:
    """Read the query parameter `name`, which must be a time with a zone if it is given."""
    text = context.request.query.get(name)
    if not text:
        return None
    with suppress(ValueError):
        # The + of a zone arrives as a space, unless the client has escaped it.
        moment = datetime.fromisoformat(text.upper().replace(" ", "+"))
        if moment.tzinfo:
            return moment
    raise bad_request(f"{name} must be a time such as 2026-01-31T12:00:00Z (RFC 3339)", name)
