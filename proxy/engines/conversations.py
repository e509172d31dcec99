"""One llama.cpp server's conversations, saved before their slots are reused and restored on return.

Any request may take or clear an idle slot. So before one goes to the engine, each other
conversation that is in a slot is saved, and its own is restored. The engine then finds the slot by
itself, as it prefers the one with the longest common prefix, and no request has to be changed.
"""

import asyncio
import itertools
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from proxy.body import offload
from proxy.body.prefix import Prefix, prefix_of
from proxy.engines import prompt_files
from proxy.engines.control import ControlError
from proxy.engines.prompt_cache import PromptCache
from proxy.engines.prompt_files import Saved
from proxy.engines.slots import Slot, Slots
from proxy.relay.recording import RecordingSink

USES_A_SLOT = ("/completions", "/completion", "/infill", "/responses", "/messages")
_LEAST_TOKENS = 128
_GROWTH_WORTH_SAVING = 1.05
_WORTH_BORROWING = 1024
_TOKENS_OFF = 2
_REMEMBERED = 64
_TIMEOUT = 60.0
_MOST_FAILURES = 3


@dataclass(eq=False)
class _Turn:
    prefix: Prefix
    number: int
    tokens: int = 0
    """Prompt and answer. 0 if the client left before the engine told."""
    slot: Slot | None = None
    """Once it has been seen there."""
    is_saved: bool = False

    def may_be(self, tokens: int | None) -> bool:
        return tokens != 0 and (
            not (tokens and self.tokens) or abs(tokens - self.tokens) <= _TOKENS_OFF
        )


class Conversations:
    def __init__(self, model: str, cache: PromptCache, slots: Slots, folder: Path) -> None:
        self._model, self._cache, self._slots, self._folder = model, cache, slots, folder
        self._in_slots: list[_Turn] = []
        self._seen: deque[Prefix] = deque(maxlen=_REMEMBERED)
        """The engine has these in RAM too, unless it has shown that it forgets."""
        self._forgets = False
        self._promised: dict[_Turn, int] = {}
        """Slots that were restored for requests under way."""
        self._by_slot: dict[Path, int] = {}
        self._superseded: list[Path] = []
        self._numbers = itertools.count()
        self._failures = self._under_way = 0
        self._one_at_a_time = asyncio.Lock()
        self._free_slots: asyncio.Semaphore | None = None

    async def open(self) -> bool:
        """Whether it restored files of the earlier layout, which do not say whose they are."""
        async with self._cache.forgiving(self._model, "restore", _TIMEOUT):
            for file in await asyncio.to_thread(prompt_files.by_slot, self._folder):
                self._by_slot[file] = await self._restore(file, [int(file.stem)])
        async with self._cache.forgiving(self._model, "use", _TIMEOUT):
            await self._slots.is_asleep()
            self._free_slots = asyncio.Semaphore(self._slots.count) if self._slots.count else None
        return any(self._by_slot.values())

    @asynccontextmanager
    async def turn(self, body: bytes, response: RecordingSink) -> AsyncIterator[bool]:
        """Around one request. Gives whether its conversation was restored."""
        if not self._free_slots or self._failures >= _MOST_FAILURES:
            yield False
            return
        # It waits for a slot here, as in the engine it would take one before that is saved.
        async with self._free_slots:
            prefix = await offload.run(prefix_of, body)
            async with self._one_at_a_time:
                turn = _Turn(prefix, next(self._numbers))
                earlier = [
                    t for t in self._in_slots if t.prefix.marks and t.prefix.goes_on_in(prefix)
                ]
                is_restored = await self._make_way(turn, earlier)
                self._in_slots = [other for other in self._in_slots if other not in earlier]
            try:
                self._under_way += 1
                yield is_restored
            finally:
                self._under_way -= 1
                self._promised.pop(turn, None)
                self._note(turn, earlier, response, is_restored=is_restored)

    async def close(self, timeout: float) -> None:
        if any(not turn.is_saved and _is_long(turn) for turn in self._in_slots):
            async with self._cache.forgiving(self._model, "save", timeout), self._one_at_a_time:
                if not await self._slots.is_asleep():
                    await self._save(self._in_slots, await self._slots.idle(), growth=1)
        async with self._cache.forgiving(self._model, "tidy", timeout):
            await self._cache.remove(*self._superseded)

    async def _make_way(self, turn: _Turn, earlier: list[_Turn]) -> bool:
        others = [other for other in self._in_slots if other not in earlier]
        wanted = self._file_for(turn.prefix, earlier)
        if not (wanted or any(_is_long(other) and not other.is_saved for other in others)):
            return False
        idle: list[Slot] = []
        self._failures += 1
        async with self._cache.forgiving(self._model, "save", _TIMEOUT):
            idle = [s for s in await self._slots.idle() if s.id not in self._promised.values()]
            await self._save(others, idle, _GROWTH_WORTH_SAVING)
            self._failures = 0
        # Saving may have replaced or trimmed the file.
        if idle and (wanted := self._file_for(turn.prefix, earlier)):
            async with self._cache.forgiving(self._model, "restore", _TIMEOUT):
                # Where the slots share one cache, only the last one's going may make room.
                choices = list(dict.fromkeys([idle[-1].id, idle[0].id]))
                return await self._restore(wanted.file, choices, turn) > 0
        return False

    def _file_for(self, prefix: Prefix, earlier: list[_Turn]) -> Saved | None:
        """One that has more of this prompt than the engine does."""
        files = self._cache.saved[self._model]
        if not (best := max(files, key=lambda f: f.prefix.shared_with(prefix), default=None)):
            return None
        unsure = earlier if not self._forgets else [t for t in earlier if t is self._in_slots[-1]]
        at_hand = [*(turn.prefix for turn in unsure), *(() if self._forgets else self._seen)]
        gain = best.prefix.shared_with(prefix) - max(map(prefix.shared_with, at_hand), default=0)
        is_its_own = best.prefix.goes_on_in(prefix)
        return (
            best
            if gain > (0 if is_its_own else max(_WORTH_BORROWING, best.prefix.size / 10))
            else None
        )

    async def _save(self, turns: list[_Turn], idle: list[Slot], growth: float) -> None:
        self._locate(idle)
        unclaimed = [slot for slot in idle if slot.tokens is None]
        for turn in sorted(turns, key=lambda turn: -turn.number):
            before = self._cache.earlier_turns(self._model, turn.prefix)
            has_grown = (
                all(turn.tokens > saved.tokens * growth for saved in before) or not turn.tokens
            )
            if turn.is_saved or not _is_long(turn) or (turn.slot and not has_grown):
                continue
            for slot in [turn.slot] if turn.slot else unclaimed:
                draft, tokens = await self._slots.save(slot.id)
                if turn.may_be(tokens) and tokens >= _LEAST_TOKENS:
                    await self._cache.keep(self._model, draft, self._folder, turn.prefix, tokens)
                    unclaimed = [other for other in unclaimed if other != slot]
                    break
                await asyncio.to_thread(draft.unlink, missing_ok=True)
            turn.is_saved = True

    def _locate(self, idle: list[Slot]) -> None:
        """By its tokens, and among equals by the order in which the requests came."""
        free = [s for s in idle if s.tokens and all(turn.slot != s for turn in self._in_slots)]
        tells_tokens = any(slot.tokens is not None for slot in idle)
        for turn in sorted(self._in_slots, key=lambda turn: -turn.number):
            if not turn.slot and (slot := next((s for s in free if turn.may_be(s.tokens)), None)):
                turn.slot = slot
                free.remove(slot)
            if turn.slot not in idle and (turn.slot or tells_tokens):
                turn.is_saved = True  # It is gone, and so is the chance.
                self._in_slots.remove(turn)

    async def _restore(self, file: Path, slots: list[int], turn: _Turn | None = None) -> int:
        for slot in slots:
            lost = [other for other in self._in_slots if other.slot and other.slot.id == slot]
            for other in lost:  # The engine keeps no copy of what a restore overwrites.
                self._in_slots.remove(other)
                kept = (seen for seen in self._seen if not seen.goes_on_in(other.prefix))
                self._seen = deque(kept, _REMEMBERED)
            try:
                tokens = await self._slots.restore(slot, file)
            except ControlError:
                if slot == slots[-1]:
                    if not self._under_way:  # Or it may only have found no room.
                        await self._cache.remove(file)
                    raise
            else:
                self._promised |= {turn: slot} if turn else {}
                self._cache.metrics.prompt_cache[self._model, "restored"] += 1
                self._cache.metrics.prompt_cache_tokens[self._model, "restored"] += tokens
                return tokens
        return 0

    def _note(
        self, turn: _Turn, earlier: list[_Turn], response: RecordingSink, *, is_restored: bool
    ) -> None:
        if response.head.status != 200:
            self._in_slots += earlier
            return
        tokens = response.tokens()
        turn.tokens = tokens.prompt + tokens.completion
        known = max(map(turn.prefix.shared_with, self._seen), default=0)
        if known > _WORTH_BORROWING and not is_restored:
            self._forgets |= tokens.cached < tokens.prompt * known / turn.prefix.size / 2
        if tokens.cached and self._by_slot and not (known or is_restored):
            file = min(self._by_slot, key=lambda file: abs(self._by_slot[file] - tokens.cached))
            if tokens.cached > self._by_slot[file] / 2 and _is_long(turn):
                self._superseded.append(file)
                del self._by_slot[file]
        self._in_slots = [*self._in_slots[-_REMEMBERED:], turn]
        if _is_long(turn):
            kept = (seen for seen in self._seen if not seen.goes_on_in(turn.prefix))
            self._seen = deque([*kept, turn.prefix], _REMEMBERED)


def _is_long(turn: _Turn) -> bool:
    """A short prompt is read again sooner than its file is written."""
    return bool(turn.prefix.marks) and (turn.tokens or turn.prefix.size / 4) >= _LEAST_TOKENS
