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
from proxy.server.api.dashboard import find_capture
from proxy.server.api.llama_swap import times
from proxy.server.http.context import Context, json_response
from proxy.store.activity import Entry

NumberedEntry = tuple[int, Entry]
_UNKNOWN = -1
_MAX_NUMBER = 10**18 - 1
_FEWEST_BINS = 5
_MOST_BINS = 20


def _prompt_speed(entry: Entry) -> float:
    return entry.engine_prompt_per_second or _UNKNOWN


def _generation_speed(entry: Entry) -> float:
    return entry.engine_tokens_per_second or entry.tokens_per_second or _UNKNOWN


_SORT_KEYS: dict[str, Callable[[Entry], Any]] = {
    "id": lambda entry: 0,  # Ties are sorted by id.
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
    "gen_speed": _generation_speed,
    "duration": lambda entry: entry.duration,
}


async def activity(context: Context) -> web.Response:
    """Answer with one page of the finished requests, filtered and sorted as the query asks."""
    limit = context.query_number("limit", 25, 999)
    page = context.query_number("page", 1, _MAX_NUMBER)
    sort_key = _SORT_KEYS[_query_choice(context, "sort", _SORT_KEYS)]
    descends = _query_choice(context, "order", ["desc", "asc"]) == "desc"
    is_in_range = _range_filter(context)

    def filter_and_sort(rows: list[NumberedEntry]) -> list[NumberedEntry]:
        in_range = filter(is_in_range, rows)
        return sorted(in_range, key=lambda row: (sort_key(row[1]), row[0]), reverse=descends)

    rows = await asyncio.to_thread(filter_and_sort, _numbered_entries(context))
    on_page = rows[(page - 1) * limit : page * limit]
    data = [_describe_entry(context, number, entry) for number, entry in on_page]
    pages = math.ceil(len(rows) / limit)
    return json_response(
        {"data": data, "page": page, "limit": limit, "total": len(rows), "total_pages": pages}
    )


async def stats(context: Context) -> web.Response:
    """Answer with the totals of requests and tokens, and with histograms of their speeds."""
    entries = [entry for _, entry in _numbered_entries(context)]
    models = _models_in_query(context)
    totals: Counter[str] = Counter()
    for model, model_totals in context.services.activity.totals.items():
        if model and (not models or model in models):
            totals.update(model_totals)

    def histogram(speed_of: Callable[[Entry], float]) -> dict[str, object] | None:
        return _histogram(sorted(speed for speed in map(speed_of, entries) if speed > 0))

    return json_response(
        {
            "total_requests": totals["requests"],
            "total_input_tokens": totals["prompt_tokens"],
            "total_output_tokens": totals["completion_tokens"],
            "total_cache_tokens": totals["cached_tokens"],
            "prompt_histogram": await asyncio.to_thread(histogram, _prompt_speed),
            "gen_histogram": await asyncio.to_thread(histogram, _generation_speed),
        }
    )


async def capture(context: Context) -> web.Response:
    """Answer with a request's captured headers and bodies. msgspec writes the bodies in Base64."""
    number = context.id_in_path
    entry = dict(_numbered_entries(context)).get(number)
    request_id = entry.id if entry else -1
    captured = msgspec.json.decode(find_capture(context, request_id))
    assert entry is not None  # No capture has the id -1.
    return json_response(
        {
            "id": number,
            "req_path": entry.path or entry.route,
            "req_headers": captured["request"]["headers"],
            "req_body": captured["request"]["body"].encode(),
            "resp_headers": captured["response"]["headers"],
            "resp_body": captured["response"]["body"].encode(),
        }
    )


def _models_in_query(context: Context) -> set[str]:
    return {model for model in context.request.query.getall("model", ()) if model}


def _numbered_entries(context: Context) -> list[NumberedEntry]:
    """Return the requests that reached a model, or only the models that the query names."""
    context.services.gateway.recorder.flush()
    models = _models_in_query(context)
    rows = context.services.activity.numbered()
    return [row for row in rows if row[1].model and (not models or row[1].model in models)]


def _range_filter(context: Context) -> Callable[[NumberedEntry], bool]:
    """Make a test for whether a row lies within the query's ranges of ids and of time."""
    start = times.in_query(context, "start")
    end = times.in_query(context, "end")
    min_id = context.query_number("min_id", 1, _MAX_NUMBER)
    max_id = context.query_number("max_id", _MAX_NUMBER, _MAX_NUMBER)
    if min_id > max_id or (start and end and start > end):
        raise bad_request("min_id must not be above max_id, nor start after end")

    def is_in_range(row: NumberedEntry) -> bool:
        number, entry = row
        moment = times.as_datetime(int(entry.time))
        if (start and moment < start) or (end and moment > end):
            return False
        return min_id <= number <= max_id

    return is_in_range


def _query_choice(context: Context, name: str, choices: Collection[str]) -> str:
    """Read a query parameter that must be one of `choices`. The first is the default."""
    chosen = context.request.query.get(name, "").lower() or next(iter(choices))
    if chosen not in choices:
        raise bad_request(f"{name} must be one of {', '.join(choices)}", name)
    return chosen


def _count_or_unknown(count: int | None) -> int:
    return _UNKNOWN if count is None else count


def _describe_entry(context: Context, number: int, entry: Entry) -> dict[str, object]:
    """Describe a finished request as a row of llama-swap's activity."""
    error = entry.error or ""
    if not error and entry.status >= 400:
        error = responses.get(entry.status, "")
    return {
        "id": number,
        "timestamp": times.as_text(int(entry.time)),
        "model": entry.model,
        "req_path": entry.path or entry.route,
        "resp_content_type": entry.content_type,
        "resp_status_code": entry.status,
        "duration_ms": round(entry.duration * 1000),
        "has_capture": context.services.gateway.recorder.captures.get(entry.id) is not None,
        "error_msg": error,
        "tokens": {
            "cache_tokens": entry.cached_tokens,
            "draft_tokens": _count_or_unknown(entry.draft_tokens),
            "draft_acc_tokens": _count_or_unknown(entry.accepted_draft_tokens),
            "input_tokens": entry.prompt_tokens,
            "output_tokens": entry.completion_tokens,
            "prompt_per_second": _prompt_speed(entry),
            "tokens_per_second": _generation_speed(entry),
        },
    }


def _histogram(ascending: Sequence[float]) -> dict[str, object] | None:
    """Count sorted values into bins of equal width, whose number follows Sturges's rule."""
    if not ascending:
        return None
    least = ascending[0]
    most = ascending[-1]
    if most > least:
        sturges = math.ceil(math.log2(len(ascending))) + 1
        bin_count = min(max(sturges, _FEWEST_BINS), _MOST_BINS)
        percentiles = statistics.quantiles(ascending, n=100, method="inclusive")
    else:
        bin_count = 1
        percentiles = [least] * 99
    width = (most - least) / bin_count
    bins = [0] * bin_count
    for value in ascending:
        index = int((value - least) / (width or 1))
        bins[min(index, bin_count - 1)] += 1
    return {
        "bins": bins,
        "min": least,
        "max": most,
        "binSize": width,
        "p50": percentiles[49],
        "p95": percentiles[94],
        "p99": percentiles[98],
    }
