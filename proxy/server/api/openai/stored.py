"""What the routes for files and batches share."""

from collections.abc import Callable
from sqlite3 import Row
from typing import Any

from aiohttp import web

from proxy.core.errors import Failure, bad_request
from proxy.server.api.services import batch_service
from proxy.server.http.context import Context, json_response
from proxy.store.paging import Page

_LONGEST_LIFETIME = 10 * 365 * 86400


async def visible_owner(context: Context) -> str | None:
    """Return the owner whose files and batches this key may see, or None if it may see all."""
    if context.is_admin:
        return None
    return await batch_service(context).owner_of(context.key)


def not_found(noun: str, object_id: str, param: str = "id") -> Failure:
    message = f'there is no {noun} "{object_id[:100]}"'
    return Failure(404, f"{noun}_not_found", message, param=param)


def parse_lifetime(seconds: object, param: str) -> int | None:
    """Check the `seconds` after which a file expires, as JSON or a form gives them, if at all."""
    if seconds is None:
        return None
    text = str(seconds)
    if text.isdecimal() and len(text) < 12 and 0 < int(text) <= _LONGEST_LIFETIME:
        return int(text)
    raise bad_request(f"{param}.seconds must be a positive whole number", param)


def requested_page(context: Context, *, default_limit: int, max_limit: int) -> Page:
    """Read `order`, `limit` and `after` from the query."""
    order = context.request.query.get("order", "desc")
    if order not in ("asc", "desc"):
        raise bad_request("order must be asc or desc", "order")
    limit = context.query_number("limit", default_limit, max_limit)
    return Page(limit, context.request.query.get("after"), newest_first=order == "desc")


def page_response(
    rows: list[Row] | None, page: Page, describe: Callable[[Row], dict[str, Any]]
) -> web.Response:
    """Answer with one page of a list. A row beyond the page's limit shows that more follow."""
    if rows is None:
        raise bad_request("after names nothing in this list", "after")
    data = [describe(row) for row in rows[: page.limit]]
    return json_response(
        {
            "object": "list",
            "data": data,
            "first_id": data[0]["id"] if data else None,
            "last_id": data[-1]["id"] if data else None,
            "has_more": len(rows) > page.limit,
        }
    )
