"""All that swapyard asks about an engine, with the answers that suit most engines."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from proxy.backends.abilities import Abilities, ModelFiles
from proxy.backends.commands.command import Command
from proxy.backends.commands.words import option, plain_flag, program_name
from proxy.backends.gpus import Device
from proxy.backends.sleep import SleepPlan
from proxy.core.numbers import MIB, number, positive_count

_LENGTH = re.compile(r"(\d{1,9}(?:\.\d+)?)([kKmM]?)")
_LENGTH_UNITS = {"": 1, "k": 10**3, "m": 10**6, "K": 2**10, "M": 2**20}


class Backend:
    """One model's command, as one kind of engine will read it.

    A subclass sets `name` and `programs`, and overrides whatever else differs for its engine.
    """

    name: ClassVar[str]
    """What a model's `engine` key calls it."""
    programs: ClassVar[Sequence[str]] = ()
    """How its commands begin, in lower case: a program or a Python module, and any subcommand.

    `*` stands for any text without a dot, so that a script such as vllm.sh is not mistaken for it.
    """
    image: ClassVar[str] = ""
    """A part of the name of its container image, if that image runs the engine by itself."""

    def __init__(self, command: Command) -> None:
        self.command = command
        self.program = self._program_in(command)
        """The opening words that call the engine. It is empty if the command does not show it."""
        self.arguments = command.words[len(self.program) :]

    @property
    def is_called_directly(self) -> bool:
        """Whether the command surely runs this engine with these arguments, and nothing else."""
        return bool(self.program) and not self.command.is_in_script

    @classmethod
    def _program_in(cls, command: Command) -> tuple[str, ...]:
        """Find the command's opening words up to this engine's name and its subcommand."""
        words = command.words
        for start in command.program_indexes():
            for program in cls.programs:
                pattern, *subcommand = program.split()
                end = start + 1 + len(subcommand)
                if end > len(words) or list(words[start + 1 : end]) != subcommand:
                    continue
                if _is_called(words[start], pattern):
                    return words[:end]
        # In `docker run IMAGE --flag`, the first word is the image, which runs the engine itself.
        begins_with_a_flag = len(words) > 1 and words[1].startswith("-")
        if command.container and begins_with_a_flag and cls.image and cls.image in words[0]:
            return words[:1]
        return ()

    def option(self, *flags: str, env: str = "") -> str | None:
        """Find the value of any of `flags`, or else of the variable `env`.

        Write a long flag with `-`. The command may spell it with `_`.
        """
        value = option(self.arguments, *flags)
        if value is None:
            return self.command.env.get(env)
        return value

    def number(self, *flags: str, env: str = "") -> float | None:
        """Read an `option` as a number. Gives None if it is missing or no number."""
        return number(self.option(*flags, env=env))

    def count(self, *flags: str, env: str = "") -> int | None:
        """Read an `option` as a whole number. Gives None unless it is at least 1."""
        return positive_count(int(self.number(*flags, env=env) or 0))

    def length(self, *flags: str) -> int | None:
        """Read an `option` as a number of tokens, in which 32k is 32,000 and 32K is 32,768."""
        found = _LENGTH.fullmatch(self.option(*flags) or "")
        if found is None:
            return None
        return positive_count(int(float(found[1]) * _LENGTH_UNITS[found[2]]))

    def has(self, *flags: str) -> bool:
        return any(plain_flag(word.partition("=")[0]) in flags for word in self.arguments)

    @property
    def first_positional(self) -> str | None:
        """The word right after the subcommand, as in `serve MODEL`, unless that is a flag."""
        words = self.arguments
        if not self.program:
            words = words[words.index("serve") + 1 :] if "serve" in words else ()
        if words and not words[0].startswith("-"):
            return words[0]
        return None

    # Its files

    weights_flags: ClassVar[Sequence[str]] = ("--model",)
    """The spellings of the flag that names the model's file or folder."""
    companion_flags: ClassVar[Sequence[str]] = ()
    """The flags that each name more weights, such as those of a draft model."""
    takes_hub_names: ClassVar[bool] = True
    """Whether a name that is no path may be a model on a hub, which the engine then fetches."""

    @property
    def weights(self) -> str | None:
        """The model's file or folder, as the command names it."""
        return self.option(*self.weights_flags)

    @property
    def companions(self) -> list[str]:
        """The other weights that it loads, as the command names them."""
        return [name for flag in self.companion_flags if (name := self.option(flag))]

    @property
    def small_files(self) -> dict[str, str]:
        """Further files without which it cannot start, by the flag that names each."""
        return {}

    @property
    def hub_names(self) -> list[str]:
        """The models that it takes from the Hugging Face cache, as org/repository[:tag or file]."""
        return [self.weights] if self.takes_hub_names and self.weights else []

    @property
    def downloads_weights(self) -> bool:
        """Whether it is told to fetch its weights, so that they need not exist yet."""
        return False

    @property
    def uses_the_page_cache(self) -> bool:
        """False if it reads its weights by direct I/O, so that reading them ahead is wasted."""
        return True

    # What it can do

    description_paths: ClassVar[Sequence[str]] = ("/v1/models",)
    """Where the running engine describes its model. They are asked in turn until one tells."""

    def abilities(self, files: ModelFiles) -> Abilities:
        """Tell what the model can do, from its command and its files, before it has ever run."""
        return Abilities()

    def abilities_told(self, path: str, answer: dict[str, Any], model: str) -> Abilities | None:
        """Read the engine's answer to one of `description_paths`, for the model of that name.

        An answer of an unexpected shape may raise `AttributeError`, `LookupError` or `TypeError`.
        """
        entries = answer["data"] or [{}]
        # The entries with a parent are adapters.
        entry = min(
            entries, key=lambda entry: (entry.get("id") != model, bool(entry.get("parent")))
        )
        if context := positive_count(entry.get("max_model_len")):
            return Abilities(context=context)
        return None

    # Its API

    health_path: ClassVar[str] = "/health"
    """This answers 200 once the engine is ready. A model's `checkEndpoint` overrides it."""
    has_infill: ClassVar[bool] = False
    """Whether it fills in the middle of a text at /infill, rather than at /v1/completions."""
    raw_embedding_fields: ClassVar[Mapping[str, object]] = {}
    """What an embedding request must say to get vectors that are not normalised."""

    @property
    def api_key(self) -> str | None:
        """The key that swapyard's own calls to the engine must carry."""
        return self.option("--api-key")

    @property
    def api_key_file(self) -> str | None:
        """A file with one such key on each line, as the command names it."""
        return None

    # Its memory

    can_offload: ClassVar[bool] = False
    """Whether it can keep any part of its weights in RAM, and the rest on GPUs."""

    @classmethod
    def estimate(cls, weights: float) -> float:
        """Estimate the bytes that it needs for weights of that size, until it is measured."""
        return weights * 1.05 + 256 * MIB

    @property
    def uses_gpu(self) -> bool:
        """False if its command keeps it on the CPU."""
        return True

    @property
    def gpu_count(self) -> int | None:
        """On how many GPUs it runs. None means that it spreads over all that it is given."""
        return None

    @property
    def first_gpu(self) -> int:
        """How many of the GPUs that it is given it passes over, before those that it runs on."""
        return 0

    def gpus_among(self, given: Sequence[str]) -> Sequence[str]:
        """Pick the GPUs that it runs on from those that it is given."""
        usable = given[self.first_gpu :] or given
        return usable[: self.gpu_count]

    @property
    def gpu_share(self) -> float | None:
        """The share of each of its GPUs that it takes, if it does so whatever the model's size."""
        return None

    @property
    def fit_margin(self) -> float | None:
        """The bytes that it keeps free on each GPU, if it moves layers to the CPU to do so."""
        return None

    @property
    def has_its_own_margin(self) -> bool:
        """Whether its command sets `fit_margin`, which swapyard then leaves alone."""
        return False

    def margin_variables(self, margins: Sequence[float]) -> dict[str, str]:
        """Give the variables that have it keep so many bytes free on each of its GPUs instead."""
        return {}

    @property
    def cpu_only_variables(self) -> dict[str, str]:
        """The variables that keep it off every GPU, if it may be run like that."""
        return {}

    def keeps_a_part_on_the_cpu(self, layers: int) -> bool:
        """Whether its command leaves some of a model with so many layers to the CPU."""
        return False

    @property
    def context_asked(self) -> float | None:
        """The tokens for which its command sets memory aside, if it says."""
        return None

    @property
    def uses_remote_devices(self) -> bool:
        """Whether it keeps its weights on the GPUs of other machines."""
        return False

    def sleep_plan(self, level: int) -> SleepPlan | None:
        """Give its own calls for a `sleep` level: 1 keeps the weights in RAM, and 2 drops them."""
        return None

    # Placing it on GPUs. The vendors' variables do that for any engine, and these can add to them.

    @property
    def device_flags_text(self) -> str:
        """The value of the flag by which the command itself picks GPUs, if it has one."""
        return ""

    def split_variables(self, shares: Sequence[float]) -> dict[str, str]:
        """Give the variables that divide the model between its GPUs in these proportions."""
        return {}

    def keep_to(
        self, chosen: Sequence[Device], listed: Sequence[Device], argv: Sequence[str]
    ) -> tuple[Sequence[str], dict[str, str]]:
        """Give `argv` and the variables that keep the engine to some of the devices that it listed.

        It is asked only for devices that no vendor's variable can select.
        """
        return argv, {}

    # Its prompt cache

    prompt_cache_advice: ClassVar[str] = "does nothing, as this engine cannot save conversations"
    """The warning for a model that asks for `promptCache`, if `with_prompt_cache` gives None."""

    def with_prompt_cache(self, argv: Sequence[str]) -> Sequence[str] | None:
        """Make its command save conversations in `${CACHE_DIR}`, or give None if it cannot."""
        return None

    @property
    def prompt_cache_folder(self) -> str | None:
        """Where the command has it save conversations."""
        return None


def _is_called(word: str, pattern: str) -> bool:
    """Whether a word names the program that one of `Backend.programs` begins with."""
    name = re.split("@|==", program_name(word))[0]  # uvx takes a version, as in vllm@0.11.
    return bool(re.fullmatch(re.escape(pattern).replace(r"\*", "[^.]*"), name))
