"""Which conversation is in which of llama.cpp's slots, and so what to save and what to restore.

The engine never says whose text a slot holds. That is inferred from the number of tokens that each
request used, and from the order of the requests. Nothing here does I/O or reads a clock.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from proxy.engines.llama_cpp.prompt_files import Saved
from proxy.engines.llama_cpp.slots import Slot
from proxy.engines.prefix import Prefix
from proxy.engines.relay.usage import Tokens

TIME_TO_HEAR_OF_AN_END = 0.25
_TIME_TO_CANCEL = 3.0
_LEAST_TOKENS = 128
_TOKENS_OFF = 2
"""A slot's count of tokens may differ by this many from the count in the answer."""
_WORTH_BORROWING = 1024
"""Another conversation's file is restored only if it spares more bytes of a prompt than this."""
_REMEMBERED = 64
_MOST_MISSED = 16


@dataclass(eq=False)
class Turn:
    """One request of a conversation, and what is known of where the engine keeps its text."""

    prefix: Prefix
    number: int
    """Later requests have higher numbers."""
    tokens: int = 0
    """This counts prompt and answer. It stays 0 if the client left before the engine told."""
    slot: Slot | None = None
    """This is None until the turn has been recognised in a slot."""
    is_saved: bool = False
    request: tuple[str, bytes] | None = None
    """Target and body are kept until it is found in a slot, in case the engine clears it first."""

    @property
    def is_long(self) -> bool:
        """Whether it deserves a file. A short prompt is read again sooner than one is written."""
        tokens = self.tokens or self.prefix.size / 2
        return bool(self.prefix.marks) and tokens >= _LEAST_TOKENS

    @property
    def is_unsaved(self) -> bool:
        """Whether it deserves a file and has none yet."""
        return not self.is_saved and self.is_long

    def could_have(self, tokens: int | None) -> bool:
        """Whether a slot with so many tokens may hold this turn. An unknown count fits any."""
        if tokens == 0:
            return False
        if tokens is None or not self.tokens:
            return True
        return abs(tokens - self.tokens) <= _TOKENS_OFF

    def is_worth_saving(self, earlier_files: Iterable[Saved], growth: float) -> bool:
        """Whether it outgrew its conversation's files by the factor `growth`, or may be lost."""
        if not self.slot or not self.tokens:
            return True
        # A short chat with the same tools looks like its beginning, and may share no token with it.
        own = [saved for saved in earlier_files if saved.prefix.opening == self.prefix.opening]
        return all(self.tokens > saved.tokens * growth for saved in own)

    def accepts_draft(self, tokens: int) -> bool:
        """Whether a slot that was saved with so many tokens should be kept as this turn's file."""
        return self.could_have(tokens) and tokens >= _LEAST_TOKENS


class SlotPlanner:
    """Follows one engine's conversations through its slots, and decides what to save and restore.

    A request passes through `arrive`, `start` and `end`, and then `note_usage` or `note_refusal`.
    Wherever a method takes `earlier`, that is what `earlier_turns` gave when the request arrived.
    """

    def __init__(self) -> None:
        self.superseded: list[Path] = []
        """These files of the old layout may go, as their conversations have been taken up again."""
        self._numbers = itertools.count()
        self._under_way: list[Turn] = []
        self._in_slots: list[Turn] = []
        """These turns have ended, the latest last, and are not known to have left their slots."""
        self._in_ram: deque[Prefix] = deque(maxlen=_REMEMBERED)
        """The engine has these prompts in RAM too, unless it has shown that it forgets."""
        self._engine_forgets = False
        self._missed: deque[Turn] = deque(maxlen=_MOST_MISSED)
        """These ended just as another request began, and went to the engine's RAM unsaved."""
        self._reserved: dict[Turn, int] = {}
        """This holds the id of the slot that was restored for each request under way."""
        self._old_layout_tokens: dict[Path, int] = {}

    @property
    def is_busy(self) -> bool:
        """Whether the engine has a request under way."""
        return bool(self._under_way)

    # The course of a request

    def arrive(self, prefix: Prefix, request: tuple[str, bytes] | None = None) -> Turn:
        """Make a new request's turn, which takes the place of any missed turn that it continues."""
        still_missed = [turn for turn in self._missed if not turn.prefix.is_continued_by(prefix)]
        self._missed = deque(still_missed, _MOST_MISSED)
        return Turn(prefix, next(self._numbers), request=request)

    def earlier_turns(self, prefix: Prefix) -> list[Turn]:
        """List the turns in slots that a prompt continues."""
        return [
            turn
            for turn in self._in_slots
            if turn.prefix.marks and turn.prefix.is_continued_by(prefix)
        ]

    def start(self, turn: Turn, earlier: Sequence[Turn], *, is_background: bool = False) -> None:
        """Note that a request goes to the engine, where it takes over from its earlier turns."""
        self._in_slots = [other for other in self._in_slots if other not in earlier]
        if is_background:  # A batch job soon pushes all else out of the engine's RAM.
            self._in_slots = [other for other in self._in_slots if other.is_unsaved]
            self._in_ram.clear()
        self._under_way.append(turn)

    def end(self, turn: Turn) -> None:
        """Note that a request is over, whatever came of it."""
        self._under_way.remove(turn)
        self._reserved.pop(turn, None)

    def note_refusal(self, earlier: Sequence[Turn]) -> None:
        """Note that the engine refused a request, so that its earlier turns kept their slots."""
        self._in_slots += earlier

    def note_usage(self, turn: Turn, usage: Tokens, *, is_restored: bool = False) -> None:
        """Note that a turn is now in a slot, and learn from how much of its prompt was cached."""
        turn.tokens = usage.prompt + usage.completion
        bytes_in_ram = max(map(turn.prefix.shared_with, self._in_ram), default=0)
        if bytes_in_ram > _WORTH_BORROWING and usage.prompt and not is_restored:
            expected = usage.prompt * bytes_in_ram / turn.prefix.size
            if usage.cached < expected / 2:
                self._engine_forgets = True
        if usage.cached and self._old_layout_tokens and not (bytes_in_ram or is_restored):
            self._supersede_old_layout_file(turn, usage.cached)
        self._in_slots = [*self._in_slots[-_REMEMBERED:], turn]
        if turn.is_long:
            self._drop_from_ram(turn.prefix)
            self._in_ram.append(turn.prefix)

    def note_sleep(self) -> None:
        """Note that the engine has slept, and so has lost all that its slots and its RAM held."""
        self._in_slots.clear()
        self._in_ram.clear()
        self._missed.clear()

    # What is in which slot

    def time_to_agree(self, busy_slots: int) -> float:
        """Give the seconds to wait for the engine to have as many busy slots as we have requests.

        A cancelled request takes time to end, and we may hear of an end later than the engine.
        """
        surplus = busy_slots - len(self._under_way)
        if surplus < 0:
            return TIME_TO_HEAR_OF_AN_END
        if surplus > 0 and any(turn.is_unsaved and not turn.tokens for turn in self._in_slots):
            return _TIME_TO_CANCEL
        return 0

    def unreserved(self, idle: Sequence[Slot]) -> list[Slot]:
        """Leave out the slots that were restored for a request under way."""
        return [slot for slot in idle if slot.id not in self._reserved.values()]

    def locate(self, idle: Sequence[Slot]) -> None:
        """Match the turns to the idle slots, and give up those turns that are in none of them.

        A turn is known by its tokens, and among equals by the order in which the requests came.
        """
        taken = [turn.slot for turn in self._in_slots]
        free = [slot for slot in idle if slot.tokens and slot not in taken]
        hides_tokens = bool(idle) and all(slot.tokens is None for slot in idle)
        for turn in sorted(self._in_slots, key=lambda turn: (not turn.tokens, -turn.number)):
            if not turn.slot:
                _claim_a_slot(turn, free)
            may_be_in_any = hides_tokens and not turn.slot
            if turn.slot not in idle and not may_be_in_any:
                self._in_slots.remove(turn)
                self._note_missed(turn)

    # Saving

    @property
    def has_anything_to_save(self) -> bool:
        return any(turn.is_unsaved for turn in self._in_slots) or bool(self._missed)

    def puts_others_at_risk(self, earlier: Sequence[Turn]) -> bool:
        """Whether a new request could push another, unsaved conversation out of its slot."""
        turns = (*self._in_slots, *self._under_way)
        return any(turn not in earlier and turn.is_unsaved for turn in turns)

    def turns_to_save(self, excluding: Sequence[Turn] = ()) -> list[Turn]:
        """List the unsaved turns that are in slots, the latest first."""
        turns = [turn for turn in self._in_slots if turn.is_unsaved and turn not in excluding]
        return sorted(turns, key=lambda turn: -turn.number)

    def note_save(self, turn: Turn, *, was_found: bool) -> None:
        """Note an attempt to save a turn, which is not repeated even if no slot held the turn."""
        if not was_found:  # A slot that was never used tells no tokens, so it only seemed a place.
            self._note_missed(turn)
        turn.is_saved = True

    def take_missed(self) -> Turn | None:
        """Take the latest turn that left its slot unsaved."""
        return self._missed.pop() if self._missed else None

    def note_brought_back(self, missed: Turn) -> None:
        """Note that a missed turn is in a slot again, with an unknown number of tokens."""
        self._in_slots.append(Turn(missed.prefix, next(self._numbers)))

    # Restoring

    def file_to_restore(
        self, prefix: Prefix, earlier: Sequence[Turn], files: Sequence[Saved]
    ) -> Saved | None:
        """Choose the file that has most of a prompt, if that is enough more than the engine has."""
        if not files:
            return None
        best = max(files, key=lambda saved: saved.prefix.shared_with(prefix))
        in_engine = max(map(prefix.shared_with, self._held_by_engine(earlier)), default=0)
        gain = best.prefix.shared_with(prefix) - in_engine
        least_gain = 0.0
        if not best.prefix.is_continued_by(prefix):  # It is another conversation's.
            least_gain = max(_WORTH_BORROWING, best.prefix.size / 10)
        return best if gain > least_gain else None

    @staticmethod
    def slots_to_restore_into(idle: Sequence[Slot]) -> list[int]:
        """List the ids of the slots to try: the longest unused, and then the last used.

        Where the slots share one cache, only overwriting the last used may make room.
        """
        return list(dict.fromkeys([idle[-1].id, idle[0].id]))

    def note_overwrite(self, slot_id: int) -> None:
        """Forget what is in a slot, as the engine keeps no copy of what a restore overwrites."""
        lost = [turn for turn in self._in_slots if turn.slot and turn.slot.id == slot_id]
        for turn in lost:
            self._in_slots.remove(turn)
            self._drop_from_ram(turn.prefix)

    def reserve(self, turn: Turn, slot_id: int) -> None:
        """Keep a slot that was restored for a request from all others, until that request ends."""
        self._reserved[turn] = slot_id

    def note_old_layout_file(self, file: Path, tokens: int) -> None:
        """Note that a file was restored which does not say whose conversation it holds."""
        self._old_layout_tokens[file] = tokens

    def _held_by_engine(self, earlier: Sequence[Turn]) -> list[Prefix]:
        """List the prompts that the engine can be trusted to have without a restore."""
        if self._engine_forgets:
            return [turn.prefix for turn in earlier if turn in self._in_slots[-1:]]
        return [*(turn.prefix for turn in earlier), *self._in_ram]

    def _supersede_old_layout_file(self, turn: Turn, cached: int) -> None:
        """Give up the old layout's file whose size best explains a turn's cached tokens."""
        sizes = self._old_layout_tokens
        file = min(sizes, key=lambda file: abs(sizes[file] - cached))
        if cached > sizes[file] / 2 and turn.is_long:
            self.superseded.append(file)
            del sizes[file]

    def _note_missed(self, turn: Turn) -> None:
        """Remember a turn that left its slot unsaved, if its request can bring it back."""
        if turn.request and turn.tokens and turn.is_unsaved:
            self._missed.append(turn)

    def _drop_from_ram(self, prefix: Prefix) -> None:
        """Stop counting on the engine's RAM for any prompt that this one continues."""
        kept = [held for held in self._in_ram if not held.is_continued_by(prefix)]
        self._in_ram = deque(kept, _REMEMBERED)


def _claim_a_slot(turn: Turn, free: list[Slot]) -> None:
    """Give a turn the first slot that may hold it, and take that slot out of `free`."""
    for slot in free:
        if turn.could_have(slot.tokens):
            turn.slot = slot
            turn.request = None
            free.remove(slot)
            return
