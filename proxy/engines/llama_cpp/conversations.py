"""One llama.cpp server's conversations, saved before their slots are reused and restored on return.

Any request may take or clear an idle slot. So before one goes to the engine, each other
conversation that is in a slot is saved, and its own is restored. The engine then finds the slot by
itself, as it prefers the one with the longest common prefix, and no request has to be changed.
The scheduler lets no more requests in than there are slots, so none takes a slot unseen.
"""

import asyncio
import itertools
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.core.numbers import number
from proxy.core.tasks import Tasks
from proxy.engines.control import ControlError
from proxy.engines.llama_cpp import prompt_files
from proxy.engines.llama_cpp.prompt_cache import PromptCache
from proxy.engines.llama_cpp.prompt_files import Saved
from proxy.engines.llama_cpp.slots import Slot, Slots
from proxy.engines.prefix import Prefix, prefix_of
from proxy.engines.relay.recording import RecordingSink
from proxy.machine import disk, offload

_LEAST_TOKENS = 128
_GROWTH_WORTH_SAVING = 1.05
_WORTH_BORROWING = 1024
_TOKENS_OFF = 2
_REMEMBERED, _MOST_MISSED, _LONGEST_BODY_KEPT = 64, 16, 2**20
_TIMEOUT = 60.0
_MOST_FAILURES = 3
_TIME_TO_CANCEL, _TIME_TO_HEAR_OF_AN_END = 3.0, 0.25
_POLL, _QUIET = 0.005, 1.2
_NO_PREFIX = Prefix((), 0)


@dataclass(eq=False)
class _Turn:
    prefix: Prefix
    number: int
    tokens: int = 0
    """Prompt and answer. 0 if the client left before the engine told."""
    slot: Slot | None = None
    """Once it has been seen there."""
    is_saved: bool = False
    request: tuple[str, bytes] | None = None
    """Kept until it has been found in a slot, in case the engine clears that first."""

    def may_be(self, tokens: int | None) -> bool:
        return tokens != 0 and (
            not (tokens and self.tokens) or abs(tokens - self.tokens) <= _TOKENS_OFF
        )


class Conversations:
    def __init__(self, spec: ModelSpec, cache: PromptCache, slots: Slots, folder: Path) -> None:
        self._model, self._cache, self._slots, self._folder = spec.id, cache, slots, folder
        self._sleeps_after = max(number(spec.backend.option("--sleep-idle-seconds")) or 0, 0)
        self._last_used = monotonic()
        self._napping = Tasks()
        self._in_slots: list[_Turn] = []
        self._seen: deque[Prefix] = deque(maxlen=_REMEMBERED)
        """The engine has these in RAM too, unless it has shown that it forgets."""
        self._forgets = False
        self._missed: deque[_Turn] = deque(maxlen=_MOST_MISSED)
        """These ended just as another request began, and went to the engine's RAM unsaved."""
        self._promised: dict[_Turn, int] = {}
        """Slots that were restored for requests under way."""
        self._by_slot: dict[Path, int] = {}
        self._superseded: list[Path] = []
        self._numbers = itertools.count()
        self._failures = 0
        self._under_way: list[_Turn] = []
        self._one_at_a_time = asyncio.Lock()

    async def open(self) -> bool:
        """Whether it restored files of the earlier layout, which do not say whose they are."""
        async with self._cache.forgiving(self._model, "restore", _TIMEOUT):
            for file in await disk.run(prompt_files.by_slot, self._folder):
                self._by_slot[file] = await self._restore(file, [int(file.stem)])
        if not self._slots.count:
            self._cache.note_failure(self._model, "use", "GET /props tells of no slots")
        if self._sleeps_after:
            self._napping.spawn(self._save_before_each_nap())
        return any(self._by_slot.values())

    @asynccontextmanager
    async def turn(
        self, target: str, body: bytes, response: RecordingSink, *, is_a_line: bool = False
    ) -> AsyncIterator[bool]:
        """Around one request. Gives whether its conversation was restored.

        A job's line is no conversation: the others are saved before it, and it gets no file.
        """
        if not self._slots.count or self._failures >= _MOST_FAILURES:
            yield False
            return
        prefix = _NO_PREFIX if is_a_line else await offload.run_on_values(prefix_of, body)
        request = (target, body) if prefix.marks and len(body) <= _LONGEST_BODY_KEPT else None
        async with self._one_at_a_time:
            if 0 < self._sleeps_after < monotonic() - self._last_used and not self._under_way:
                self._in_slots.clear()
                self._seen.clear()
                self._missed.clear()
            turn = _Turn(prefix, next(self._numbers), request=request)
            self._missed = deque(
                (t for t in self._missed if not t.prefix.goes_on_in(prefix)), _MOST_MISSED
            )
            earlier = [t for t in self._in_slots if t.prefix.marks and t.prefix.goes_on_in(prefix)]
            is_restored = await self._make_way(turn, earlier)
            self._in_slots = [other for other in self._in_slots if other not in earlier]
            if is_a_line:  # A job soon pushes all else out of the engine's RAM.
                self._in_slots = _unsaved(self._in_slots)
                self._seen.clear()
        try:
            self._under_way.append(turn)
            yield is_restored
        finally:
            self._under_way.remove(turn)
            self._last_used = monotonic()
            self._promised.pop(turn, None)
            self._note(turn, earlier, response, is_restored=is_restored)

    async def close(self, timeout: float) -> None:
        """With a `timeout` of 0, nothing more is saved."""
        await self._napping.close()
        if timeout:
            await self._save_all(timeout)
            async with self._cache.forgiving(self._model, "tidy", timeout):
                await self._cache.remove(*self._superseded)

    async def _save_all(self, timeout: float) -> None:
        has_unsaved = _unsaved(self._in_slots) or self._missed
        if has_unsaved and await self._cache.disk_answers(self._model, timeout):
            async with self._cache.forgiving(self._model, "save", timeout), self._one_at_a_time:
                if not await self._slots.is_asleep():
                    await self._save([], await self._idle_slots(), growth=1)
                    await self._save_the_missed()

    async def _save_the_missed(self) -> None:
        while self._missed and (turn := self._missed.pop()).request:
            await self._slots.bring_back(*turn.request)
            self._in_slots.append(_Turn(turn.prefix, next(self._numbers)))
            await self._save([], await self._slots.idle(), growth=1)

    async def _save_before_each_nap(self) -> None:
        """Under `--sleep-idle-seconds` the engine drops its slots, and tells nobody."""
        while True:
            await asyncio.sleep(self._sleeps_after / 4)
            if not self._under_way and monotonic() - self._last_used > self._sleeps_after / 4:
                await self._save_all(_TIMEOUT)

    async def _idle_slots(self) -> list[Slot]:
        """Once the engine agrees on how many are busy. A cancelled request takes time to end."""
        began = monotonic()
        while True:
            idle, waited = await self._slots.idle(), monotonic() - began
            surplus = self._slots.count - len(idle) - len(self._under_way)
            is_cancelling = any(not turn.tokens for turn in _unsaved(self._in_slots))
            patience = _TIME_TO_CANCEL * is_cancelling if surplus > 0 else _TIME_TO_HEAR_OF_AN_END
            if not surplus or waited >= patience or not self._slots.can_list:
                return [slot for slot in idle if slot.id not in self._promised.values()]
            # The engine looks for clients that have left only after a second without a question.
            await asyncio.sleep(_POLL if waited < _TIME_TO_HEAR_OF_AN_END else _QUIET)

    async def _make_way(self, turn: _Turn, earlier: list[_Turn]) -> bool:
        others = [other for other in (*self._in_slots, *self._under_way) if other not in earlier]
        if not (_unsaved(others) or self._file_for(turn.prefix, earlier)):
            return False
        if not await self._cache.disk_answers(self._model):
            return False
        idle: list[Slot] = []
        failures = self._failures + 1
        async with self._cache.forgiving(self._model, "save", _TIMEOUT):
            for _ in range(self._slots.count):  # Others may end while one is being saved.
                idle = await self._idle_slots()
                was_crowded = bool(self._under_way)
                if not (await self._save(earlier, idle, _GROWTH_WORTH_SAVING) and was_crowded):
                    break
            failures = 0
        self._failures = failures  # Not if its client left meanwhile, which is no failure.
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
        unsure = earlier if not self._forgets else [t for t in earlier if t in self._in_slots[-1:]]
        at_hand = [*(turn.prefix for turn in unsure), *(() if self._forgets else self._seen)]
        gain = best.prefix.shared_with(prefix) - max(map(prefix.shared_with, at_hand), default=0)
        is_its_own = best.prefix.goes_on_in(prefix)
        return (
            best
            if gain > (0 if is_its_own else max(_WORTH_BORROWING, best.prefix.size / 10))
            else None
        )

    async def _save(self, but: list[_Turn], idle: list[Slot], growth: float) -> bool:
        """Whether there was anything to save."""
        self._locate(idle)
        turns, has_saved = [turn for turn in _unsaved(self._in_slots) if turn not in but], False
        unclaimed = [slot for slot in idle if slot.tokens is None]
        for turn in sorted(turns, key=lambda turn: -turn.number):
            before = self._cache.earlier_turns(self._model, turn.prefix)
            has_grown = (
                all(turn.tokens > saved.tokens * growth for saved in before) or not turn.tokens
            )
            if turn.slot and not has_grown:
                continue
            for slot in [turn.slot] if turn.slot else unclaimed:
                draft, tokens = await self._slots.save(slot.id)
                if turn.may_be(tokens) and tokens >= _LEAST_TOKENS:
                    await self._cache.keep(self._model, draft, self._folder, turn.prefix, tokens)
                    unclaimed = [other for other in unclaimed if other != slot]
                    break
                await disk.run(draft.unlink, missing_ok=True)
            else:  # A slot that was never used tells no tokens either, so it only seemed a place.
                self._miss(turn)
            turn.is_saved = has_saved = True
        return has_saved

    def _locate(self, idle: list[Slot]) -> None:
        """By its tokens, and among equals by the order in which the requests came."""
        free = [s for s in idle if s.tokens and all(turn.slot != s for turn in self._in_slots)]
        tells_tokens = any(slot.tokens is not None for slot in idle)
        for turn in sorted(self._in_slots, key=lambda turn: (not turn.tokens, -turn.number)):
            if not turn.slot and (slot := next((s for s in free if turn.may_be(s.tokens)), None)):
                turn.slot, turn.request = slot, None
                free.remove(slot)
            if turn.slot not in idle and (turn.slot or tells_tokens or not idle):
                self._in_slots.remove(turn)
                self._miss(turn)

    def _miss(self, turn: _Turn) -> None:
        self._missed.extend(_unsaved([turn] if turn.request and turn.tokens else []))

    async def _restore(self, file: Path, slots: list[int], turn: _Turn | None = None) -> int:
        for slot in slots:
            lost = [other for other in self._in_slots if other.slot and other.slot.id == slot]
            for other in lost:  # The engine keeps no copy of what a restore overwrites.
                self._in_slots.remove(other)
                self._unsee(other.prefix)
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
        if response.head.status not in (0, 200):  # 0: its client left, but it has had a slot.
            self._in_slots += earlier
            return
        tokens = response.tokens()
        turn.tokens = tokens.prompt + tokens.completion
        known = max(map(turn.prefix.shared_with, self._seen), default=0)
        if known > _WORTH_BORROWING and tokens.prompt and not is_restored:
            self._forgets |= tokens.cached < tokens.prompt * known / turn.prefix.size / 2
        if tokens.cached and self._by_slot and not (known or is_restored):
            file = min(self._by_slot, key=lambda file: abs(self._by_slot[file] - tokens.cached))
            if tokens.cached > self._by_slot[file] / 2 and _is_long(turn):
                self._superseded.append(file)
                del self._by_slot[file]
        self._in_slots = [*self._in_slots[-_REMEMBERED:], turn]
        if _is_long(turn):
            self._unsee(turn.prefix)
            self._seen.append(turn.prefix)

    def _unsee(self, prefix: Prefix) -> None:
        """Every turn that this one goes on from."""
        kept = (seen for seen in self._seen if not seen.goes_on_in(prefix))
        self._seen = deque(kept, _REMEMBERED)


def _unsaved(turns: list[_Turn]) -> list[_Turn]:
    return [turn for turn in turns if not turn.is_saved and _is_long(turn)]


def _is_long(turn: _Turn) -> bool:
    """A short prompt is read again sooner than its file is written."""
    return bool(turn.prefix.marks) and (turn.tokens or turn.prefix.size / 2) >= _LEAST_TOKENS
