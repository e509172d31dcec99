"""/api/metrics/activity, /api/metrics/stats and /api/captures.

A row's id is its entry's number, since tools count on each new row having the highest.
"""

import asyncio
import math
import statistics
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from http.client import responses
from typing import Any

import msgspec
from aiohttp import web

from proxy.core.errors import bad_request
from proxy.server.api.dashboard import captured
from proxy.server.api.llama_swap import times
from proxy.server.http.context import Context, json_response
from proxy.store.activity import Entry

Numbered = tuple[int, Entry]
_UNKNOWN = -1
_MOST = 10**18 - 1
_FEWEST_BINS, _MOST_BINS = 5, 20


def _prompt_speed(entry: Entry) -> float:
    return entry.engine_prompt_per_second or _UNKNOWN


def _answer_speed(entry: Entry) -> float:
    return entry.engine_tokens_per_second or entry.tokens_per_second or _UNKNOWN


_ORDERS: dict[str, Callable[[Entry], Any]] = {
    "id": lambda entry: 0,
    "time": lambda entry: entry.time,
    "model": lambda entry: entry.model,
    "req_path": lambda entry: entry.path or entry.route,
    "resp_status_code": lambda entry: entry.status,
    "resp_content_type": lambda entry: entry.content_type,
    "cached": lambda entry: entry.cached_tokens,
    "prompt": lambda entry: entry.prompt_tokens,
    "generated": lambda entry: entry.completion_tokens,
    "drafted": lambda entry: entry.draft_tokens or 0,
    "prompt_speed": _prompt_speed,
    "gen_speed": _answer_speed,
    "duration": lambda entry: entry.duration,
}


async def activity(context: Context) -> web.Response:
    limit, page = context.number("limit", 25, 999), context.number("page", 1, _MOST)
    order = _ORDERS[_choice(context, "sort", _ORDERS)]
    descends = _choice(context, "order", ["desc", "asc"]) == "desc"
    passes = _filter(context)

    def chosen(rows: list[Numbered]) -> list[Numbered]:
        return sorted(filter(passes, rows), key=lambda r: (order(r[1]), r[0]), reverse=descends)

    rows = await asyncio.to_thread(chosen, _rows(context))
    data = [_row(context, *row) for row in rows[(page - 1) * limit : page * limit]]
    pages = math.ceil(len(rows) / limit)
    return json_response(
        {"data": data, "page": page, "limit": limit, "total": len(rows), "total_pages": pages}
    )


async def stats(context: Context) -> web.Response:
    entries, models = [entry for _, entry in _rows(context)], _models(context)
    totals: Counter[str] = Counter()
    for model, its in context.services.activity.totals.items():
        totals.update(its if model and (not models or model in models) else {})

    def histogram(speed: Callable[[Entry], float]) -> dict[str, object] | None:
        return _histogram(sorted(value for value in map(speed, entries) if value > 0))

    return json_response(
        {
            "total_requests": totals["requests"],
            "total_input_tokens": totals["prompt_tokens"],
            "total_output_tokens": totals["completion_tokens"],
            "total_cache_tokens": totals["cached_tokens"],
            "prompt_histogram": await asyncio.to_thread(histogram, _prompt_speed),
            "gen_histogram": await asyncio.to_thread(histogram, _answer_speed),
        }
    )


async def capture(context: Context) -> web.Response:
    """Its bodies are in Base64, as msgspec writes bytes."""
    number = context.id_in_path
    entry = next((entry for its, entry in _rows(context) if its == number), None)
    kept = msgspec.json.decode(captured(context, entry.id if entry else -1))
    sides = {"req": kept["request"], "resp": kept["response"]}
    answer = {"id": number, "req_path": entry and (entry.path or entry.route)}
    for side, message in sides.items():
        answer |= {f"{side}_headers": message["headers"], f"{side}_body": message["body"].encode()}
    return json_response(answer)


def _models(context: Context) -> set[str]:
    return set(filter(None, context.request.query.getall("model", ())))


def _rows(context: Context) -> list[Numbered]:
    """Of requests that reached a model, and one that the query names if it names any."""
    context.services.gateway.recorder.flush()
    models, rows = _models(context), context.services.activity.numbered()
    return [row for row in rows if row[1].model and (not models or row[1].model in models)]


def _filter(context: Context) -> Callable[[Numbered], bool]:
    start, end = times.in_query(context, "start"), times.in_query(context, "end")
    least, most = context.number("min_id", 1, _MOST), context.number("max_id", _MOST, _MOST)
    if least > most or (start and end and start > end):
        raise bad_request("min_id must not be above max_id, nor start after end")

    def passes(row: Numbered) -> bool:
        moment = times.as_shown(int(row[1].time))
        return least <= row[0] <= most and (start or moment) <= moment <= (end or moment)

    return passes


def _choice(context: Context, name: str, choices: Collection[str]) -> str:
    """The first is the default."""
    chosen = context.request.query.get(name, "").lower() or next(iter(choices))
    if chosen not in choices:
        raise bad_request(f"{name} must be one of {', '.join(choices)}", name)
    return chosen


def _row(context: Context, number: int, entry: Entry) -> dict[str, object]:
    drafts = entry.draft_tokens, entry.accepted_draft_tokens
    drafted, accepted = (_UNKNOWN if count is None else count for count in drafts)
    return {
        "id": number,
        "timestamp": times.as_text(int(entry.time)),
        "model": entry.model,
        "req_path": entry.path or entry.route,
        "resp_content_type": entry.content_type,
        "resp_status_code": entry.status,
        "duration_ms": round(entry.duration * 1000),
        "has_capture": context.services.gateway.recorder.captures.get(entry.id) is not None,
        "error_msg": entry.error or responses.get(entry.status, "") * (entry.status >= 400),
        "tokens": {
            "cache_tokens": entry.cached_tokens,
            "draft_tokens": drafted,
            "draft_acc_tokens": accepted,
            "input_tokens": entry.prompt_tokens,
            "output_tokens": entry.completion_tokens,
            "prompt_per_second": _prompt_speed(entry),
            "tokens_per_second": _answer_speed(entry),
        },
    }


def _histogram(ascending: Sequence[float]) -> dict[str, object] | None:
    if not ascending:
        return None
    least, most, count = ascending[0], ascending[-1], 1
    percentiles = [least] * 99
    if most > least:
        count = min(max(math.ceil(math.log2(len(ascending))) + 1, _FEWEST_BINS), _MOST_BINS)
        percentiles = statistics.quantiles(ascending, n=100, method="inclusive")
    width, bins = (most - least) / count, [0] * count
    for value in ascending:
        bins[min(int((value - least) / (width or 1)), count - 1)] += 1
    shape = {"bins": bins, "min": least, "max": most, "binSize": width}
    return shape | {f"p{rank}": percentiles[rank - 1] for rank in (50, 95, 99)}
