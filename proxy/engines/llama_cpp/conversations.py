"""One llama.cpp server's conversations, saved before their slots are reused and restored on return.

Any request may take or clear an idle slot. So before one goes to the engine, each other
conversation that is in a slot is saved, and its own is restored. The engine then finds the slot by
itself, as it prefers the one with the longest common prefix, and no request has to be changed.
The scheduler lets no more requests in than there are slots, so none takes a slot unseen.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.core.numbers import number
from proxy.core.tasks import Tasks
from proxy.engines.control import ControlError
from proxy.engines.llama_cpp import prompt_files
from proxy.engines.llama_cpp.prompt_cache import PromptCache
from proxy.engines.llama_cpp.prompt_files import Saved
from proxy.engines.llama_cpp.slot_planner import TIME_TO_HEAR_OF_AN_END, SlotPlanner, Turn
from proxy.engines.llama_cpp.slots import Slot, Slots
from proxy.engines.prefix import Prefix, prefix_of
from proxy.engines.relay.recording import RecordingSink
from proxy.machine import disk, offload

_GROWTH_WORTH_SAVING = 1.05
_LONGEST_BODY_KEPT = 2**20
_TIMEOUT = 60.0
_MOST_FAILURES = 3
"""After so many failed saves in a row, the engine's requests pass without the cache."""
_POLL = 0.005
_SLOW_POLL = 1.2
"""The engine looks for clients that have left only after a second without a question."""
_NO_PREFIX = Prefix((), 0)


class Conversations:
    """Has one engine save and restore its slots, as a `SlotPlanner` decides."""

    def __init__(self, spec: ModelSpec, cache: PromptCache, slots: Slots, folder: Path) -> None:
        self._model = spec.id
        self._cache = cache
        self._slots = slots
        self._folder = folder
        self._planner = SlotPlanner()
        self._sleeps_after = max(number(spec.backend.option("--sleep-idle-seconds")) or 0, 0)
        self._last_used = monotonic()
        self._tasks = Tasks()
        self._failures = 0
        self._lock = asyncio.Lock()

    async def open(self) -> bool:
        """Get ready for requests, and say whether any file of the old layout was restored."""
        has_restored = await self._restore_old_layout()
        if not self._slots.count:
            self._cache.note_failure(self._model, "use", "GET /props tells of no slots")
        if self._sleeps_after:
            self._tasks.spawn(self._save_before_each_sleep())
        return has_restored

    @asynccontextmanager
    async def turn(
        self, target: str, body: bytes, response: RecordingSink, *, is_background: bool = False
    ) -> AsyncIterator[bool]:
        """Prepare the slots for one request, and give whether its conversation was restored.

        A batch job's line is no conversation: the others are saved before it, and it gets no file.
        """
        if not self._slots.count or self._failures >= _MOST_FAILURES:
            yield False
            return
        prefix = _NO_PREFIX if is_background else await offload.run_on_values(prefix_of, body)
        request = None
        if prefix.marks and len(body) <= _LONGEST_BODY_KEPT:
            request = (target, body)
        async with self._lock:
            has_slept = 0 < self._sleeps_after < monotonic() - self._last_used
            if has_slept and not self._planner.is_busy:
                self._planner.note_sleep()
            turn = self._planner.arrive(prefix, request)
            earlier = self._planner.earlier_turns(prefix)
            is_restored = await self._prepare_slots(turn, earlier)
            self._planner.start(turn, earlier, is_background=is_background)
        try:
            yield is_restored
        finally:
            self._planner.end(turn)
            self._last_used = monotonic()
            if response.head.status in (0, 200):  # With 0 its client left, but it has had a slot.
                self._planner.note_usage(turn, response.tokens(), is_restored=is_restored)
            else:
                self._planner.note_refusal(earlier)

    async def close(self, timeout: float) -> None:
        """Save what is unsaved, and remove superseded files. A `timeout` of 0 skips both."""
        await self._tasks.close()
        if timeout:
            await self._save_all(timeout)
            async with self._cache.forgiving(self._model, "tidy", timeout):
                await self._cache.remove(*self._planner.superseded)

    async def _prepare_slots(self, turn: Turn, earlier: list[Turn]) -> bool:
        """Save the other conversations and restore this turn's. Gives whether it was restored."""
        if not (self._planner.puts_others_at_risk(earlier) or self._file_to_restore(turn, earlier)):
            return False
        if not await self._cache.disk_answers(self._model):
            return False
        idle = await self._save_others(earlier)
        if not idle:
            return False
        saved = self._file_to_restore(turn, earlier)  # Saving may have replaced or trimmed it.
        if saved:
            async with self._cache.forgiving(self._model, "restore", _TIMEOUT):
                slot_ids = self._planner.slots_to_restore_into(idle)
                return await self._restore(saved.file, slot_ids, turn) > 0
        return False

    async def _idle_slots(self) -> list[Slot]:
        """List the idle, unreserved slots, once the engine agrees with us on how many are busy."""
        began = monotonic()
        while True:
            idle = await self._slots.idle()
            waited = monotonic() - began
            patience = self._planner.time_to_agree(self._slots.count - len(idle))
            if waited >= patience or not self._slots.can_list:
                return self._planner.unreserved(idle)
            await asyncio.sleep(_POLL if waited < TIME_TO_HEAR_OF_AN_END else _SLOW_POLL)

    # Saving

    async def _save_others(self, earlier: list[Turn]) -> list[Slot]:
        """Save every conversation but the one of these turns, and list the idle slots."""
        idle: list[Slot] = []
        failures = self._failures + 1
        async with self._cache.forgiving(self._model, "save", _TIMEOUT):
            for _ in range(self._slots.count):  # Others may end while one is being saved.
                idle = await self._idle_slots()
                was_busy = self._planner.is_busy
                has_saved = await self._save(idle, _GROWTH_WORTH_SAVING, excluding=earlier)
                if not (has_saved and was_busy):
                    break
            failures = 0
        self._failures = failures  # A client that leaves never gets here, and so is no failure.
        return idle

    async def _save_before_each_sleep(self) -> None:
        """Save whenever the engine idles, as `--sleep-idle-seconds` drops its slots unannounced."""
        interval = self._sleeps_after / 4
        while True:
            await asyncio.sleep(interval)
            if not self._planner.is_busy and monotonic() - self._last_used > interval:
                await self._save_all(_TIMEOUT)

    async def _save_all(self, timeout: float) -> None:
        """Save every conversation that has grown at all, unless the engine is already asleep."""
        if not self._planner.has_anything_to_save:
            return
        if not await self._cache.disk_answers(self._model, timeout):
            return
        async with self._cache.forgiving(self._model, "save", timeout), self._lock:
            if not await self._slots.is_asleep():
                await self._save(await self._idle_slots(), growth=1)
                await self._save_missed()

    async def _save_missed(self) -> None:
        """Bring each turn that left its slot unsaved back from the engine's RAM, and save it."""
        while turn := self._planner.take_missed():
            if not turn.request:
                continue  # It has been found in a slot since.
            await self._slots.bring_back(*turn.request)
            self._planner.note_brought_back(turn)
            await self._save(await self._slots.idle(), growth=1)

    async def _save(self, idle: list[Slot], growth: float, excluding: Sequence[Turn] = ()) -> bool:
        """Save the turns that have grown by the factor `growth`. Gives whether there were any."""
        self._planner.locate(idle)
        unidentified = [slot for slot in idle if slot.tokens is None]
        has_saved = False
        for turn in self._planner.turns_to_save(excluding):
            earlier_files = self._cache.earlier_turns(self._model, turn.prefix)
            if not turn.is_worth_saving(earlier_files, growth):
                continue
            candidates = [turn.slot] if turn.slot else unidentified
            found = await self._save_turn(turn, candidates)
            unidentified = [slot for slot in unidentified if slot != found]
            self._planner.note_save(turn, was_found=found is not None)
            has_saved = True
        return has_saved

    async def _save_turn(self, turn: Turn, candidates: list[Slot]) -> Slot | None:
        """Save one slot after another until one proves to hold the turn, and give that slot."""
        for slot in candidates:
            draft, tokens = await self._slots.save(slot.id)
            if turn.accepts_draft(tokens):
                await self._cache.keep(self._model, draft, self._folder, turn.prefix, tokens)
                return slot
            await disk.run(draft.unlink, missing_ok=True)
        return None

    # Restoring

    def _file_to_restore(self, turn: Turn, earlier: list[Turn]) -> Saved | None:
        return self._planner.file_to_restore(turn.prefix, earlier, self._cache.saved[self._model])

    async def _restore_old_layout(self) -> bool:
        """Restore the files that are named for a slot, and say whether any of them held tokens."""
        has_restored = False
        async with self._cache.forgiving(self._model, "restore", _TIMEOUT):
            for file in await disk.run(prompt_files.old_layout_files, self._folder):
                tokens = await self._restore(file, [int(file.stem)])
                self._planner.note_old_layout_file(file, tokens)
                if tokens:
                    has_restored = True
        return has_restored

    async def _restore(self, file: Path, slot_ids: list[int], turn: Turn | None = None) -> int:
        """Restore a file into the first of these slots that takes it, and give its tokens.

        That slot is then reserved for `turn`. Raises `ControlError` if none takes it.
        """
        for slot_id in slot_ids:
            self._planner.note_overwrite(slot_id)
            try:
                tokens = await self._slots.restore(slot_id, file)
            except ControlError:
                if slot_id != slot_ids[-1]:
                    continue
                if not self._planner.is_busy:  # A busy engine may only have had no room for it.
                    await self._cache.remove(file)
                raise
            if turn:
                self._planner.reserve(turn, slot_id)
            self._cache.note_restored(self._model, tokens)
            return tokens
        return 0
