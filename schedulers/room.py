"""An engine's room for requests: its slots, and the context that those may share."""

from dataclasses import dataclass, field

from schedulers.contract import HandlerReq, Size


@dataclass(eq=False)
class Room:
    """The requests that one engine is running, and whether another fits beside them.

    Whoever gives a request to the engine calls `enter` and `leave`. The scheduler only reads.
    """

    slots: int = 0
    """How many requests the engine runs at once, or 0 if it has told of no limit."""
    context: int = 0
    """The most tokens that one request can fill."""
    shared_context: int = 0
    """The tokens that all slots have together, or 0 if each slot has a context of its own."""
    has_overflowed: bool = False
    """Answers have outgrown the shared context, so none without a limit is trusted to be short."""
    _reserved: dict[HandlerReq, float] = field(default_factory=dict)
    """The tokens that are set aside for each request that holds a slot."""

    @property
    def has_free_slot(self) -> bool:
        return not self.slots or len(self._reserved) < self.slots

    def fits(self, req: HandlerReq) -> bool:
        """Whether a request would find a free slot now, and enough of any shared context."""
        if req.size is None or not self.slots:
            return True
        if not self.has_free_slot:
            return False
        if not self.shared_context:
            return True
        return sum(self._reserved.values()) + self._tokens_for(req.size) <= self.shared_context

    def enter(self, req: HandlerReq) -> None:
        if req.size is not None and self.slots:
            self._reserved[req] = self._tokens_for(req.size)

    def leave(self, req: HandlerReq) -> None:
        self._reserved.pop(req, None)

    def _tokens_for(self, size: Size) -> float:
        """Estimate the tokens that a request will fill.

        An answer without a limit is taken to fill half of a slot's share. Most chats set no limit,
        and would otherwise never run side by side.
        """
        if size.answer is not None:
            answer = size.answer
        elif self.has_overflowed:
            answer = self.context
        else:
            answer = self.shared_context / self.slots / 2
        return min(size.prompt + answer, self.context)
