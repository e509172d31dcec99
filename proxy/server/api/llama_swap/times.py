"""Moments as RFC 3339."""

from contextlib import suppress
from datetime import UTC, datetime

from proxy.core.errors import bad_request
from proxy.server.http.context import Context


def as_text(moment: float) -> str:
    """Always of one length and zone, since some tools compare these as text."""
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%dT%H:%M:%S.%f}Z"


def as_shown(moment: float) -> datetime:
    return datetime.fromtimestamp(moment, UTC)


def in_query(context: Context, name: str) -> datetime | None:
    if not (text := context.request.query.get(name)):
        return None
    with suppress(ValueError):
        # The + of a zone arrives as a space, unless the client has escaped it.
        if (moment := datetime.fromisoformat(text.upper().replace(" ", "+"))).tzinfo:
            return moment
    raise bad_request(f"{name} must be a time such as 2026-01-31T12:00:00Z (RFC 3339)", name)
