"""The Go time layouts that `logTimeFormat` can name."""

from datetime import datetime

# These use strftime's codes, and {day} (not padded), {hour} (of 12), {ms} and {zone} (Z or +01:00).
LAYOUTS = {
    "ansic": "%a %b {day:2} %H:%M:%S %Y",
    "unixdate": "%a %b {day:2} %H:%M:%S %Z %Y",
    "rubydate": "%a %b %d %H:%M:%S %z %Y",
    "rfc822": "%d %b %y %H:%M %Z",
    "rfc822z": "%d %b %y %H:%M %z",
    "rfc850": "%A, %d-%b-%y %H:%M:%S %Z",
    "rfc1123": "%a, %d %b %Y %H:%M:%S %Z",
    "rfc1123z": "%a, %d %b %Y %H:%M:%S %z",
    "rfc3339": "%Y-%m-%dT%H:%M:%S{zone}",
    "rfc3339nano": "%Y-%m-%dT%H:%M:%S.%f{zone}",
    "kitchen": "{hour}:%M%p",
    "stamp": "%b {day:2} %H:%M:%S",
    "stampmilli": "%b {day:2} %H:%M:%S.{ms:03}",
    "stampmicro": "%b {day:2} %H:%M:%S.%f",
    "stampnano": "%b {day:2} %H:%M:%S.%f000",
    "datetime": "%Y-%m-%d %H:%M:%S",
    "dateonly": "%Y-%m-%d",
    "timeonly": "%H:%M:%S",
}


def format_time(moment: datetime, layout: str) -> str:
    """Write a time in the Go layout of that name."""
    zone = moment.isoformat()[-6:].replace("+00:00", "Z")
    hour = moment.hour % 12 or 12
    ms = moment.microsecond // 1000
    return moment.strftime(LAYOUTS[layout].format(day=moment.day, hour=hour, ms=ms, zone=zone))
