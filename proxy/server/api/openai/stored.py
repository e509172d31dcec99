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
    """Whose things this key may see. None: everyone's."""
    return None if context.is_admin else await batch_service(context).owner_of(context.key)


def not_found(kind: str, its_id: str, param: str = "id") -> Failure:
    return Failure(404, f"{kind}_not_found", f'there is no {kind} "{its_id[:100]}"', param=param)


def lifetime(seconds: object, param: str) -> int | None:
    if seconds is None:
        return None
    if not (
        str(seconds).isdecimal()
        and len(str(seconds)) < 12
        and 0 < int(str(seconds)) <= _LONGEST_LIFETIME
    ):
        raise bad_request(f"{param}.seconds must be a positive whole number", param)
    return int(str(seconds))


def page_asked(context: Context, default: int, most: int) -> Page:
    order = context.request.query.get("order", "desc")
    if order not in ("asc", "desc"):
        raise bad_request("order must be asc or desc", "order")
    limit = context.number("limit", default, most)
    return Page(limit, context.request.query.get("after"), newest_first=order == "desc")


def page_response(
    rows: list[Row] | None, page: Page, shown: Callable[[Row], dict[str, Any]]
) -> web.Response:
    if rows is None:
        raise bad_request("after names nothing in this list", "after")
    data = [shown(row) for row in rows[: page.limit]]
    first, last = (data[0]["id"], data[-1]["id"]) if data else (None, None)
    more = len(rows) > page.limit
    return json_response(
        {"object": "list", "data": data, "first_id": first, "last_id": last, "has_more": more}
    )
