"""llama.cpp's slots: what is in them, and moving that to a file and back."""

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import convert

from proxy.core.json_text import Edit, edited
from proxy.engines.control import Control, ControlError
from proxy.engines.prompts import ANSWER_LIMITS
from proxy.machine import disk, offload

_ONE_TOKEN = [*(Edit([limit], b"1") for limit in ANSWER_LIMITS), Edit(["stream"], b"false")]


class Slot(NamedTuple):
    """An idle slot, as the engine lists it."""

    id: int
    task: int = -1
    """This is the number of the last task that it ran. Later tasks have higher numbers."""
    tokens: int | None = None
    """Older servers, and those with `--no-slots`, do not tell how many tokens it holds."""


class Slots:
    """Calls one engine's /slots routes. A call that fails raises `ControlError`."""

    def __init__(self, control: Control, slot_save_path: Path, count: int) -> None:
        """`slot_save_path` is the folder that the engine reads and writes."""
        self.count = count
        self._control = control
        self._slot_save_path = slot_save_path
        self.can_list = True
        """This says whether the engine listed its slots when it was last asked."""

    async def is_asleep(self) -> bool:
        """Whether the engine sleeps under `--sleep-idle-seconds`. Any other call would wake it."""
        props = await self._control.call("GET", "/props")
        return bool(props.get("is_sleeping"))

    async def idle(self) -> list[Slot]:
        """List the idle slots, the last used first. If the engine will not say, list them all."""
        with suppress(ControlError, LookupError, TypeError, ValueError):
            entries = await self._control.call_for_list("/slots")
            slots = [_slot_of(entry) for entry in entries if not entry["is_processing"]]
            self.can_list = True
            return sorted(slots, key=lambda slot: -slot.task)
        self.can_list = False
        return [Slot(slot_id) for slot_id in range(self.count)]

    async def save(self, slot: int) -> tuple[Path, int]:
        """Save a slot to a draft, and give that and its tokens. The caller moves or removes it."""
        draft = self._slot_save_path / f"swapyard-{os.getpid()}-{id(self):x}.part"
        answer = await self._act("save", slot, draft)
        return draft, _token_count(answer.get("n_saved", 0))

    async def restore(self, slot: int, file: Path) -> int:
        """Load a file into a slot, and give its tokens. A file elsewhere is linked in for that."""
        if file.parent == self._slot_save_path:
            answer = await self._act("restore", slot, file)
            return _token_count(answer.get("n_restored", 0))
        link = self._slot_save_path / f"swapyard-{secrets.token_hex(8)}.part"
        try:
            await disk.run(_link, file, link)
            return await self.restore(slot, link)
        finally:
            await disk.run(link.unlink, missing_ok=True)

    async def bring_back(self, target: str, body: bytes) -> None:
        """Move a conversation from the engine's RAM into a slot, by asking for one token of it."""
        await self._control.call("POST", target, await offload.run(edited, body, _ONE_TOKEN))

    async def _act(self, action: str, slot: int, file: Path) -> dict[str, Any]:
        path = f"/slots/{slot}?action={action}"
        return await self._control.call("POST", path, {"filename": file.name})


def _slot_of(entry: dict[str, Any]) -> Slot:
    """Read one entry of the engine's list of slots, and check the types of its fields."""
    return convert((entry["id"], entry.get("id_task", -1), entry.get("n_prompt_tokens")), Slot)


def _token_count(value: object) -> int:
    """Check that a value from the engine is a number of tokens. Raises `ControlError`."""
    if type(value) is int and 0 <= value < 2**31:
        return value
    raise ControlError(f"the engine gave {value!r:.50} for a number")


def _link(file: Path, link: Path) -> None:
    """Make `file` appear at `link`. A hard link is tried first, as it works inside a container."""
    for make in link.hardlink_to, link.symlink_to:
        with suppress(OSError):
            make(file)
            return
    shutil.copyfile(file, link)
