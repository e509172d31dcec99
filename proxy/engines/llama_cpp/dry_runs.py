"""Asking llama.cpp for its devices, and for what a model needs. Every call blocks.

A dry run is the model's own server, killed once it has printed its plan and before it loads.
"""

import os
import re
import threading
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from time import sleep
from typing import Self

import msgspec
import psutil

from proxy.backends import Backend
from proxy.backends.commands.command import Command
from proxy.backends.commands.words import without
from proxy.backends.commands.wrappers import script_runs_elsewhere
from proxy.backends.gpus import IN_BUS_ORDER, VISIBILITY_VARIABLES, Device
from proxy.backends.llama_cpp import (
    RPC_VARIABLE,
    TENSOR_SPLIT_VARIABLE,
    LlamaCpp,
    drafting_trial_arguments,
)
from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.core.numbers import MIB
from proxy.engines.launchers.watchdog import Watchdog
from proxy.engines.llama_cpp import log as llama_log
from proxy.engines.llama_cpp.log import DryRun
from proxy.engines.llama_cpp.output_cache import CacheEntry, program_of
from proxy.machine.files import script_of
from proxy.machine.hardware import vulkan
from proxy.machine.system import ProcessTree
from proxy.models.files import weight_files
from proxy.models.gguf import parts_of

TIMEOUT = 30.0
_TIME_FOR_AN_RPC_ANSWER = 0.1
_LONGEST_LOG = 2**20
_FREE_WHEN_IDLE = 0.8
"""A device with less than this share free was in use when it was listed."""
_SKEWING_USE = 0.02
"""With more than this share of a device in use, the layers would be split unusually."""

# These would move or silence the log, write a file, or take a running engine's port.
_DROPPED_FLAGS = (
    *("--host", "--port", "--slot-save-path", "--log-file", "--log-prompts-dir", "--log-colors"),
    *("-lv", "--verbosity", "--log-verbosity", "-fit", "--fit", "-a", "--alias"),
)
_DROPPED_SWITCHES = (
    "-v",
    "--verbose",
    "--log-verbose",
    "--log-disable",
    "--log-jsonl",
    "--offline",
)
_DROPPED_VARIABLES = ("LLAMA_ARG_LOG", "LLAMA_LOG", "LLAMA_ARG_HOST", "LLAMA_ARG_PORT")
_ADDED_FLAGS = ("--host", "127.0.0.1", "--port", "0", "-lv", "4", "--fit", "on", "--offline")
_TELL_WHAT_IS_INTEGRATED = {"LLAMA_ARG_LOG_VERBOSITY": "5"}
_DRAFT_DOWNLOAD_FLAGS = ("--spec-draft-hf", "-hfd", "-hfrd", "--hf-repo-draft")


class Freshness(Enum):
    """Whether an answer may come from the cache, and whether an engine may be run for it."""

    REMEMBERED_ONLY = auto()
    """No model's engine is run, and so its devices stay unknown."""
    REMEMBERED = auto()
    NEW_DEVICES = auto()
    """The devices are listed anew. Dry runs are remembered for as long as those stay the same."""
    NEW = auto()


class NoAnswer(Exception):
    """The engine gave no figures, for the reason in the message."""


@dataclass(frozen=True)
class Footprint:
    """The bytes that one engine will take, its projector included."""

    devices: list[Device]
    memory: Mapping[str, float]
    """By the names of `devices`."""
    host: float
    least: float
    """What the model takes of the devices at least, unless some of it lands on the CPU."""
    working: float
    """What a further device would need for computing."""


class DryRunner:
    """Runs llama.cpp briefly to learn its devices and a model's needs, and caches what it says."""

    def __init__(self, freshness: Freshness = Freshness.REMEMBERED) -> None:
        self._freshness = freshness
        self._watchdog = Watchdog(detached=False)
        self._closed = threading.Event()
        self._listings: dict[str, list[Device] | None] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the watchdog, and end any run that another thread is waiting for."""
        self._closed.set()
        self._watchdog.close()

    def devices(self, model: ModelSpec) -> list[Device] | None:
        """List all GPUs that a model's engine could use. Gives None unless that is llama.cpp."""
        if model.settings.ray or self._freshness is Freshness.REMEMBERED_ONLY:
            return None
        return self.devices_of(model.backend)

    def devices_of(self, backend: Backend) -> list[Device] | None:
        """List all GPUs that a command's engine could use. Gives None unless it is llama.cpp."""
        command = backend.command
        if backend.name != LlamaCpp.name or command.is_elsewhere or command.is_in_script:
            return None
        flags = LlamaCpp(command)
        words = flags.program or command.words[:1]
        if servers := flags.option("--rpc"):
            words += ("--rpc", servers)
        words += ("--list-devices",)
        key = repr((words, _env_for_a_listing(command.own_env)))
        if key not in self._listings:
            env = _env_for_a_listing(command.env) | IN_BUS_ORDER | _TELL_WHAT_IS_INTEGRATED
            listing = replace(command, words=words, env=env)
            self._listings[key] = self._list(listing) if _is_safe_to_run(flags) else None
        return self._listings[key]

    def try_out(self, program: str) -> tuple[list[Device], str]:
        """List a server's devices, with any error that it printed on the way. Raises `NoAnswer`."""
        env = _env_for_a_listing(os.environ) | _TELL_WHAT_IS_INTEGRATED
        text = self._output(Command((program, "--list-devices"), env))
        devices = llama_log.listed_devices(text)
        if devices is None:
            raise NoAnswer(llama_log.cause_of_failure(text))
        return _with_vulkans_word(devices), llama_log.first_error(text)

    def can_draft(self, command: Command, file: Path) -> bool:
        """Whether the engine that `command` calls can draft with the head in a model's file."""
        words = (*command.words, *map(str, drafting_trial_arguments(file)))
        trial = _for_a_dry_run(LlamaCpp(replace(command, words=words)))
        entry = CacheEntry(trial, parts_of(file), "can draft")
        if entry.recall(bool):
            return True
        with suppress(NoAnswer):
            if not self._dry_run(trial).lacks_its_draft:
                entry.remember(True)
                return True
        return False

    def footprint(self, model: ModelSpec, command: Command, devices: object) -> Footprint:
        """Find what one of a model's engines will take, if it is started with `command`.

        A cached answer holds for as long as `devices` is the same. Raises `NoAnswer`.
        """
        flags = LlamaCpp(command)
        has_a_model = flags.weights or flags.downloads_weights
        if flags.has("--models-dir", "--models-preset") and not has_a_model:
            raise NoAnswer("it is a router, with no model of its own")
        dry_command = _for_a_dry_run(flags)
        mentioned = [Path(word) for word in dry_command.words if word.lower().endswith(".gguf")]
        files = [*weight_files(model), *(part for file in mentioned for part in parts_of(file))]
        entry = CacheEntry(dry_command, files, devices)
        run: DryRun | None = None
        if self._freshness is not Freshness.NEW:
            run = entry.recall(DryRun)
        if run is None:
            if self._freshness is Freshness.REMEMBERED_ONLY:
                raise NoAnswer("it was not asked")
            run = self._dry_run_as_if_idle(dry_command)
            entry.remember(run)
        return _footprint_of(run, flags)

    def fitting(
        self, model: ModelSpec, command: Command, variables: Mapping[str, str], room: object
    ) -> list[float]:
        """Let llama.cpp fit a model to its GPUs, and give the bytes that it puts on each.

        That takes seconds. A cached answer holds while `room` is the same, whatever `variables`
        are needed to keep the engine to it. Raises `NoAnswer`.
        """
        dry_command = _for_a_dry_run(LlamaCpp(command))
        entry = CacheEntry(dry_command, weight_files(model), "fitting", room)
        used: list[float] | None = None
        if self._freshness is not Freshness.NEW:
            used = entry.recall(list[float])
        if used is None:
            kept_in = replace(dry_command, env={**dry_command.env, **variables})
            used = llama_log.fitted_memory(self._output(kept_in, llama_log.END_OF_THE_FITTING))
            entry.remember(used)
        return used

    def _list(self, command: Command) -> list[Device] | None:
        """Get the engine's list of devices, from the cache if none of them was in use then."""
        entry = CacheEntry(command, (), psutil.boot_time() // 60)
        devices: list[Device] | None = None
        if self._freshness is Freshness.REMEMBERED:
            devices = entry.recall(list[Device])
        # What another program held then, it may have given up by now.
        is_stale = any(device.free < _FREE_WHEN_IDLE * device.total for device in devices or ())
        if devices is None or is_stale:
            with suppress(NoAnswer):
                listed = llama_log.listed_devices(self._output(command))
                # A card that is full may fail to be listed, and has not gone for that.
                if listed is not None and len(listed) >= len(devices or ()):
                    devices = _with_vulkans_word(listed)
                    entry.remember(devices)
        return devices

    def _dry_run_as_if_idle(self, command: Command) -> DryRun:
        """Make a dry run, with the layers split as if all the devices were empty."""
        run = self._dry_run(command)
        is_skewed = any(device.free < device.total * (1 - _SKEWING_USE) for device in run.devices)
        own_split = LlamaCpp(command).option("-ts", "--tensor-split", env=TENSOR_SPLIT_VARIABLE)
        if is_skewed and len(run.devices) > 1 and own_split is None:
            split = ",".join(str(device.total // MIB) for device in run.devices)
            return self._dry_run(
                replace(command, env={**command.env, TENSOR_SPLIT_VARIABLE: split})
            )
        return run

    def _dry_run(self, command: Command) -> DryRun:
        """Run the command until it has printed its plan, and read that. Raises `NoAnswer`."""
        text = self._output(command)
        if run := llama_log.dry_run(text, drafts_for_itself=_drafts_for_itself(LlamaCpp(command))):
            return run
        raise NoAnswer(llama_log.cause_of_failure(text))

    def _output(self, command: Command, end: re.Pattern[str] = llama_log.END_OF_A_DRY_RUN) -> str:
        """Start the command, collect what it prints before it would load, and kill it."""
        if self._closed.is_set():
            raise NoAnswer("it was not asked")
        self._watchdog.start()  # Were we killed without one, the engine would go on to serve.
        try:
            tree = ProcessTree(command.words, command.env)
        except (OSError, ValueError) as error:
            raise NoAnswer(str(error)) from None
        try:
            self._watchdog.watch(tree.pid, (), {}, None)
            text = self._read(tree, end)
            if "RPC0" in text and tree.leader.poll() is None:
                tree.pause()  # An RPC server dies if its client does so while it answers.
                sleep(_TIME_FOR_AN_RPC_ANSWER)
            return text
        finally:
            tree.close()
            tree.leader.wait()
            self._watchdog.forget(tree.pid)

    def _read(self, tree: ProcessTree, end: re.Pattern[str]) -> str:
        """Read a process's output until its plan is complete or it ends. Raises `NoAnswer`."""
        text = ""
        deadline = monotonic() + TIMEOUT
        while len(text) < _LONGEST_LOG and not end.search(text):
            if monotonic() > deadline or self._closed.is_set():
                raise NoAnswer(f"it did not answer within {TIMEOUT:g}s")
            data = tree.read(patience=0.1)
            if data == b"":
                break
            if data:
                text += data.decode(errors="replace").replace("\r", "")
        return text


def _with_vulkans_word(devices: list[Device]) -> list[Device]:
    """Have Vulkan say which of its devices are integrated, where an older engine has not."""
    if not any(device.api == "Vulkan" and device.is_integrated is None for device in devices):
        return devices
    integrated = {gpu.name: gpu.is_shared for gpu in vulkan.read()}
    return [
        msgspec.structs.replace(device, is_integrated=integrated[device.description])
        if device.description in integrated
        else device
        for device in devices
    ]


def _for_a_dry_run(flags: LlamaCpp) -> Command:
    """Change a model's command so that it prints its plan, and disturbs no running engine."""
    words = without(flags.command.words, *_DROPPED_FLAGS, switches=_DROPPED_SWITCHES)
    if flags.split_mode == "tensor":  # llama.cpp makes no plan for that mode.
        words = without(words, "-sm", "--split-mode")
    env = {
        name: value
        for name, value in flags.command.env.items()
        if not name.startswith(_DROPPED_VARIABLES)
    }
    return replace(flags.command, words=(*words, *_ADDED_FLAGS), env=env)


def _footprint_of(run: DryRun, flags: LlamaCpp) -> Footprint:
    """Complete a dry run's figures with what only the flags tell, such as the projector's place."""
    memory = Counter(run.memory)
    host = run.host
    if flags.projector:
        size = run.projector or 0
        if not size and os.path.isfile(flags.projector):
            size = os.path.getsize(flags.projector)
        if run.devices and not flags.has("--no-mmproj-offload"):
            memory.update({run.devices[0].name: size})
        else:
            host += size
    least: float = sum(memory.values())
    if flags.context_asked is None:  # Then llama.cpp shortens the context before it moves layers.
        least -= run.context
    return Footprint(run.devices, memory, host, least, run.working)


def _drafts_for_itself(flags: LlamaCpp) -> bool:
    """Whether it drafts tokens with a head of its own model, and so needs no second one."""
    has_a_draft_model = flags.draft_model or flags.has(*_DRAFT_DOWNLOAD_FLAGS)
    kinds = flags.option("--spec-type", env="LLAMA_ARG_SPEC_TYPE") or ""
    return "draft-mtp" in kinds and not has_a_draft_model


def _env_for_a_listing(env: Mapping[str, str]) -> dict[str, str]:
    """Leave out the variables that hide a GPU or stand for flags, except that for RPC servers."""
    return {
        name: value
        for name, value in env.items()
        if name == RPC_VARIABLE
        or not (name in VISIBILITY_VARIABLES or name.startswith("LLAMA_ARG_"))
    }


def _is_safe_to_run(flags: LlamaCpp) -> bool:
    """Whether its program is a binary, or a script that seems only to call one here."""
    program = program_of(flags.command)
    if program is None:
        return False
    script = script_of(program)
    return not script or (flags.has_its_usual_name and not script_runs_elsewhere(script))
