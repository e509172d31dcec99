"""How long a server that answers 429 wants to be left alone."""

import re
import time
from email.utils import parsedate_to_datetime

import httpx

_SPENT_QUOTA = re.compile(r";\s*r\s*=\s*0\s*;\s*t\s*=\s*(\d{1,9})", re.ASCII)


def seconds_to_wait(response: httpx.Response) -> int:
    """Read the wait from Retry-After or RateLimit. It is 0 if the response asks for none."""
    if response.status_code != 429:
        return 0
    waits = [int(text) for text in _SPENT_QUOTA.findall(response.headers.get("RateLimit", ""))]
    if (wait := _retry_after(response.headers.get("Retry-After", ""))) is not None:
        waits.append(wait)
    if not waits:
        return 0
    return max(*waits, 1)


def _retry_after(text: str) -> int | None:
    """Read a number of seconds, or the seconds until a date."""
    try:
        if re.fullmatch(r"[\d.]+", text):
            return round(float(text))
        return round(parsedate_to_datetime(text).timestamp() - time.time())
    except (ValueError, OverflowError):
        return None
