"""Server-sent events, for the few places that must look into a stream."""

from proxy.engines.relay.messages import Broken

_LONGEST_LINE = 16 * 2**20


class EventReader:
    """Splits a stream that arrives in arbitrary pieces into its events."""

    def __init__(self) -> None:
        self.is_done = False
        self._half_line = bytearray()

    def feed(self, piece: bytes) -> list[bytes]:
        """Take a piece, and give the JSON of each event now whole. Engines put that on one line."""
        if b"\n" not in piece:
            self._half_line += piece
            if len(self._half_line) > _LONGEST_LINE:
                raise Broken("one of its events never ends")
            return []
        *lines, rest = (bytes(self._half_line) + piece).split(b"\n")
        self._half_line = bytearray(rest)
        events = []
        for line in lines:
            field, _, data = line.partition(b":")
            data = data.strip()
            if data == b"[DONE]":
                self.is_done = True
            elif field == b"data" and data:
                events.append(data)
            elif field == b"error":  # Older versions of llama.cpp send errors so.
                events.append(b'{"error":%b}' % data)
        return events
