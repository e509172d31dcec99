"""What only llama.cpp tells of itself while it starts: its room, its fit and its layers."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from proxy.backends.llama_cpp import SERVER_HEADER, LlamaCpp
from proxy.backends.llama_cpp_fit import Fit
from proxy.config import ModelSpec
from proxy.engines.control import Control, ControlError, NotYetLoaded
from proxy.engines.llama_cpp import fit_log
from proxy.engines.llama_cpp.room import room_of
from schedulers.room import Room

_TIME_TO_TELL_ITS_ROOM = 5.0
_LONGEST_LOG_OF_A_FIT = 256 * 1024
_LONGEST_LINE = 200
_SAYS_IF_SHARED = re.compile(rb"kv_unified = '(true|false)'")
_OFFLOADED = re.compile(rb"offloaded (\d{1,9})/(\d{1,9}) layers")


class LlamaServer:
    """Listens to one engine's start in case it is llama.cpp, which a script may hide.

    Of any other engine it learns nothing.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self.layers_offloaded = 0
        self.layers_left_out = 0
        """It says that it left so many on the CPU, though its command did not ask for that."""
        self.fit: Fit | None = None
        """This is what its `--fit` has decided, if its log has shown that."""
        self._log_of_the_fit: str | None = ""
        """This is None once the fit is over."""
        self._spec = spec
        self._flags = LlamaCpp(spec.command)
        self._says_it_shares_context: bool | None = None

    @property
    def own_slot_folder(self) -> Path | None:
        """Where it saves its slots, if the user has chosen a folder for that."""
        name = self._flags.prompt_cache_folder
        if not name or "${" in name:
            return None
        found = self._spec.command.host_path(name)
        return Path(found) if found else None

    def see_output(self, data: bytes) -> None:
        """Learn from the engine's log whether its slots share a context, and where layers went."""
        self._read_the_fit(data)
        if found := _SAYS_IF_SHARED.search(data):
            self._says_it_shares_context = found[1] == b"true"
        if (found := _OFFLOADED.search(data)) and self._flags.gpu_layers == "auto":
            self.layers_offloaded = int(found[1])
            self.layers_left_out = int(found[2]) - self.layers_offloaded

    def see_repeated(self, fit: Fit) -> None:
        """Learn where its layers went from a fit that it repeats, as its log is then silent."""
        if fit.shares:
            self.layers_offloaded = sum(share.layers for share in fit.shares)
            self.layers_left_out = fit.all_layers - self.layers_offloaded

    def _read_the_fit(self, data: bytes) -> None:
        """Gather the log until the fit is over, and then read that."""
        if self._log_of_the_fit is None:
            return
        text = self._log_of_the_fit + data.decode(errors="replace").replace("\r", "")
        has_ended = fit_log.END.search(text, max(len(self._log_of_the_fit) - _LONGEST_LINE, 0))
        if has_ended:
            self.fit = fit_log.fit_in(text)
        self._log_of_the_fit = None if has_ended or len(text) > _LONGEST_LOG_OF_A_FIT else text

    def is_llama_cpp(self, server_header: bytes | None) -> bool:
        """Whether its config or the Server header of its answers shows that it is llama.cpp."""
        is_named = self._spec.backend.name == LlamaCpp.name
        saves_slots = self._spec.has_cache_dir or self._spec.settings.prompt_cache
        return is_named or saves_slots or server_header == SERVER_HEADER

    async def ask_room(self, control: Control, wait: Callable[[], Awaitable[None]]) -> Room:
        """Ask for its slots and its context. `wait` is called while it says that it still loads."""
        props: dict[str, object] = {}
        with suppress(ControlError, TimeoutError):
            while True:
                try:
                    async with asyncio.timeout(_TIME_TO_TELL_ITS_ROOM):
                        props = await control.call("GET", "/props")
                    break
                except NotYetLoaded:
                    await wait()
        return room_of(props, self._flags, self._says_it_shares_context)
