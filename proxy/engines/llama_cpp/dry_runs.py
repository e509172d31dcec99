"""Asking llama.cpp for its devices, and for what a model needs. Every call blocks.

A dry run is the model's own server, killed once it has printed its plan and before it loads.
"""

import re
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from pathlib import Path
from time import sleep
from typing import Any, Self

import psutil

from proxy.backends.commands.command import EngineCommand, Kind, engine_command, program_name
from proxy.backends.commands.words import fill, without
from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.engines.launchers.base import LaunchSite
from proxy.engines.launchers.watchdog import Watchdog
from proxy.engines.llama_cpp import log as llama_log
from proxy.engines.llama_cpp.log import Device, DryRun
from proxy.engines.llama_cpp.output_cache import Question, program_of, script_of
from proxy.machine.system import ProcessTree
from proxy.memory.visibility import HIDING, IN_OUR_ORDER, TENSOR_SPLIT
from proxy.models.files import weight_files
from proxy.models.gguf import parts_of

TIMEOUT = 30.0
_TIME_FOR_AN_ANSWER = 0.1
_LONGEST_LOG = 2**20
_IDLE = 0.8
_BUSY = 0.02
"""The share of a device in use, above which the layers would be split unusually."""

_GOES_ELSEWHERE = re.compile(
    r"\b(docker|podman|nerdctl|ssh|kubectl|distrobox|toolbox|systemctl|wsl)(\.exe)?\s"
)
_NAMES_A_DRAFT = (
    "-md",
    "--model-draft",
    "--spec-draft-model",
    "--spec-draft-hf",
    "-hfd",
    "-hfrd",
    "--hf-repo-draft",
)
_NAMES_A_MODEL = ("-m", "--model", "-hf", "-hfr", "--hf-repo", "-mu", "--model-url", "-dr")

# These would move or silence the log, write a file, or take a running engine's port.
_NOT_FOR_A_DRY_RUN = (
    *("--host", "--port", "--slot-save-path", "--log-file", "--log-prompts-dir", "--log-colors"),
    *("-lv", "--verbosity", "--log-verbosity", "-fit", "--fit", "-a", "--alias"),
)
_NOR_THESE = ("-v", "--verbose", "--log-verbose", "--log-disable", "--log-jsonl", "--offline")
_NOR_THESE_VARIABLES = ("LLAMA_ARG_LOG", "LLAMA_LOG", "LLAMA_ARG_HOST", "LLAMA_ARG_PORT")
_FOR_A_DRY_RUN = ("--host", "127.0.0.1", "--port", "0", "-lv", "4", "--fit", "on", "--offline")


class Freshness(Enum):
    REMEMBERED_ONLY = auto()
    REMEMBERED = auto()
    NEW = auto()


class NoAnswer(Exception):
    pass


class Asker:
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
        """Also ends a question that another thread is asking."""
        self._closed.set()
        self._watchdog.close()

    def devices(self, model: ModelSpec) -> list[Device] | None:
        """All that its engine could use, were none hidden. None unless that is llama.cpp."""
        command = model.command
        if command.kind is not Kind.LLAMA_CPP or command.is_elsewhere or model.settings.ray:
            return None
        program = command.words[: command.words.index("engine") + 1 if _is_ours(command) else 1]
        rpc = command.option("--rpc")
        words = (*program, *(("--rpc", rpc) if rpc else ()), "--list-devices")
        if (key := repr((words, _for_a_list(command.own_env)))) not in self._listings:
            listing = replace(command, words=words, env=_for_a_list(command.env) | IN_OUR_ORDER)
            self._listings[key] = self._list(listing) if _may_be_asked(command) else None
        return self._listings[key]

    def dry_run(self, model: ModelSpec, command: EngineCommand, devices: object) -> DryRun:
        """`command` is the model's, as one of its engines would get it. Raises `NoAnswer`."""
        if command.has("--models-dir", "--models-preset") and not command.has(*_NAMES_A_MODEL):
            raise NoAnswer("it is a router, with no model of its own")
        words = without(command.words, *_NOT_FOR_A_DRY_RUN, switches=_NOR_THESE)
        if command.option("-sm", "--split-mode") == "tensor":  # It makes no plan for that.
            words = without(words, "-sm", "--split-mode")
        env = {k: v for k, v in command.env.items() if not k.startswith(_NOR_THESE_VARIABLES)}
        command = replace(command, words=(*words, *_FOR_A_DRY_RUN), env=env)
        named = (parts_of(Path(word)) for word in words if word.lower().endswith(".gguf"))
        files = [*weight_files(model), *(part for parts in named for part in parts)]
        question = Question(command, files, devices)
        if (answer := self._recall(question, DryRun)) is None:
            answer = self._dry_run(command)
            is_skewed = any(d.free < d.total * (1 - _BUSY) for d in answer.devices)
            if is_skewed and len(answer.devices) > 1 and not _has_its_own_split(command):
                split = ",".join(str(device.total // 2**20) for device in answer.devices)
                answer = self._dry_run(replace(command, env={**env, TENSOR_SPLIT: split}))
            question.remember(answer)
        assert isinstance(answer, DryRun)
        return answer

    def _list(self, command: EngineCommand) -> list[Device] | None:
        question = Question(command, (), psutil.boot_time() // 60)
        answer: list[Device] | None = self._recall(question, list[Device])
        # What another program held then, it may have given up by now.
        is_stale = any(device.free < _IDLE * device.total for device in answer or ())
        if answer is None or is_stale:
            with suppress(NoAnswer):
                answer = llama_log.listed_devices(self._output(command.words, command.env))
            if answer is not None:
                question.remember(answer)
        return answer

    def _recall(self, question: Question, kind: object) -> Any:
        return None if self._freshness is Freshness.NEW else question.recall(kind)

    def _dry_run(self, command: EngineCommand) -> DryRun:
        text = self._output(command.words, command.env)
        drafts = "draft-mtp" in (command.option("--spec-type", env="LLAMA_ARG_SPEC_TYPE") or "")
        by_itself = drafts and not command.option(*_NAMES_A_DRAFT, env="LLAMA_ARG_SPEC_DRAFT_MODEL")
        if not (answer := llama_log.dry_run(text, drafts_for_itself=by_itself)):
            lines = text.strip().splitlines() or ["it printed nothing"]
            errors = [
                line for line in lines if re.search(r"error|fail|assert", line, re.IGNORECASE)
            ]
            raise NoAnswer((errors or lines[-1:])[0][-300:].strip())
        return answer

    def _output(self, argv: Sequence[str], env: Mapping[str, str]) -> str:
        if self._freshness is Freshness.REMEMBERED_ONLY or self._closed.is_set():
            raise NoAnswer("it was not asked")
        self._watchdog.start()  # Or, were we killed, it would go on to load and serve.
        try:
            tree = ProcessTree(argv, env)
        except (OSError, ValueError) as error:
            raise NoAnswer(str(error)) from None
        try:
            self._watchdog.watch(tree.pid, (), {}, None)
            text = self._read(tree)
            if "RPC0" in text and tree.leader.poll() is None:
                tree.pause()  # An RPC server dies if its client does so while it answers.
                sleep(_TIME_FOR_AN_ANSWER)
            return text
        finally:
            tree.close()
            tree.leader.wait()
            self._watchdog.forget(tree.pid)

    def _read(self, tree: ProcessTree) -> str:
        text, deadline = "", monotonic() + TIMEOUT
        while len(text) < _LONGEST_LOG and not llama_log.END_OF_A_DRY_RUN.search(text):
            if monotonic() > deadline or self._closed.is_set():
                raise NoAnswer(f"it did not answer within {TIMEOUT:g}s")
            if (data := tree.read(patience=0.1)) == b"":
                break
            text += (data or b"").decode(errors="replace").replace("\r", "")
        return text


def as_launched(model: ModelSpec, instance: int, site: LaunchSite | None = None) -> EngineCommand:
    """With its macros filled in. Without a `site`, `${GPUS}` stays as it is."""
    macros = {"INSTANCE": instance, "PORT": 0, "HOST": "127.0.0.1", "CACHE_DIR": "/"}
    macros |= {"GPUS": site.numbers} if site else {}
    site = site or LaunchSite(model.argv)
    env = {name: fill(value, macros) for name, value in {**model.env, **site.env}.items()}
    return engine_command([fill(word, macros) for word in site.argv], env)


def _for_a_list(env: Mapping[str, str]) -> dict[str, str]:
    return {
        name: value
        for name, value in env.items()
        if name == "LLAMA_ARG_RPC" or not (name in HIDING or name.startswith("LLAMA_ARG_"))
    }


def _may_be_asked(command: EngineCommand) -> bool:
    program = program_of(command)
    # A script of a like name, such as llama-server-restart, may do anything.
    is_plain = _is_ours(command) or program_name(command.words[0]) == "llama-server"
    script = script_of(program) if program else ""
    return program is not None and (not script or (is_plain and not _GOES_ELSEWHERE.search(script)))


def _is_ours(command: EngineCommand) -> bool:
    return "engine" in command.words[:5] and "llama-server" not in program_name(command.words[0])


def _has_its_own_split(command: EngineCommand) -> bool:
    return command.option("-ts", "--tensor-split", env=TENSOR_SPLIT) is not None
