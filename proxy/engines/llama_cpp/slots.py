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
    id: int
    task: int = -1
    """The last that it ran. Later ones have higher numbers."""
    tokens: int | None = None
    """Older servers, and those with `--no-slots`, do not tell."""


class Slots:
    def __init__(self, control: Control, door: Path, count: int) -> None:
        """`door` is the folder that the engine reads and writes."""
        self.count = count
        self._control = control
        self._door = door
        self.can_list = True
        """Whether it could when last asked."""

    async def is_asleep(self) -> bool:
        """Under `--sleep-idle-seconds`. Any other call would wake it."""
        props = await self._control.call("GET", "/props")
        return bool(props.get("is_sleeping"))

    async def idle(self) -> list[Slot]:
        """The most recently used first."""
        with suppress(ControlError, LookupError, TypeError, ValueError):
            slots = [
                convert((its["id"], its.get("id_task", -1), its.get("n_prompt_tokens")), Slot)
                for its in await self._control.call_for_list("/slots")
                if not its["is_processing"]
            ]
            self.can_list = True
            return sorted(slots, key=lambda slot: -slot.task)
        self.can_list = False
        return [Slot(its_id) for its_id in range(self.count)]

    async def save(self, slot: int) -> tuple[Path, int]:
        """A draft, which the caller must move or remove, and its tokens."""
        draft = self._door / f"swapyard-{os.getpid()}-{id(self):x}.part"
        answer = await self._act("save", slot, draft)
        return draft, _count(answer.get("n_saved", 0))

    async def restore(self, slot: int, file: Path) -> int:
        """Returns its tokens."""
        if file.parent == self._door:
            return _count((await self._act("restore", slot, file)).get("n_restored", 0))
        link = self._door / f"swapyard-{secrets.token_hex(8)}.part"
        try:
            await disk.run(_link, file, link)
            return await self.restore(slot, link)
        finally:
            await disk.run(link.unlink, missing_ok=True)

    async def bring_back(self, target: str, body: bytes) -> None:
        """Asked for one token of it, the engine moves a conversation from its RAM into a slot."""
        await self._control.call("POST", target, await offload.run(edited, body, _ONE_TOKEN))

    async def _act(self, action: str, slot: int, file: Path) -> dict[str, Any]:
        path = f"/slots/{slot}?action={action}"
        return await self._control.call("POST", path, {"filename": file.name})


def _count(told: object) -> int:
    if type(told) is int and 0 <= told < 2**31:
        return told
    raise ControlError(f"the engine gave {told!r:.50} for a number")


def _link(file: Path, link: Path) -> None:
    """A hard link works inside a container too."""
    for make in link.hardlink_to, link.symlink_to:
        with suppress(OSError):
            make(file)
            return
    shutil.copyfile(file, link)
