"""What `ls`, `show` and the dashboard tell of each model. Every call blocks."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from proxy.backends import Abilities
from proxy.config import Config, ModelSpec
from proxy.config.found_settings import saved_settings_file
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.memory.budget import DETECT_ALL, size_budget
from proxy.memory.gpu_use import label, planned_gpu_part
from proxy.memory.overview import fits, has_a_figure, in_whole_bytes, place_the_pinned
from proxy.memory.planner import Planner
from proxy.models.files import WeightsDescription, describe, describe_all, weight_files
from proxy.models.removal import CannotRemove, plan_removal, why_it_is_not_ours
from swappers.budget import amount_text

Json = dict[str, Any]

_SHOWN_ELSEWHERE = {"cmd", "aliases", "macros", "prompt_cache"}


def _give_a_budget(planner: Planner, config: Config) -> None:
    """Tell a planner of the machine's memory, which a server with no GPU may not have done."""
    with DryRunner(Freshness.REMEMBERED_ONLY) as dry_runner:
        budget = size_budget(DETECT_ALL, config.models, dry_runner)
    planner.configure(replace(config, swapper_plan=budget))
    planner.see_no_other_programs()


class Catalog:
    """Describes a config's models. It changes the planner, which must be one of its own."""

    def __init__(
        self, config: Config, planner: Planner, abilities: Mapping[str, Abilities]
    ) -> None:
        if not planner.budget.devices:
            _give_a_budget(planner, config)
        self._config = config
        self._planner = planner
        self._abilities = abilities
        self._pinned = place_the_pinned(planner)

    def listing(self) -> Json:
        """Give a summary of every model, and what was skipped."""
        specs = [spec for _, spec in sorted(self._config.models.items()) if not spec.is_absent]
        weights = describe_all(specs)
        return {
            "models": [self._summary(spec, weights[spec.id]) for spec in specs],
            "skipped": [skipped._asdict() for skipped in self._config.findings.skipped],
        }

    def details(self, model: str) -> Json:
        """Give all that is known of one model."""
        spec = self._config.models[model]
        weights = describe(spec)
        details = self._summary(spec, weights)
        memory = {}
        if has_a_figure(self._planner, model):
            memory = in_whole_bytes(self._planner.swapper().place(model, self._pinned))
        files = weight_files(spec)
        details |= {
            "files": [{"path": spec.redact(str(file)), "size": files[file]} for file in files],
            "architecture": weights.summary.architecture or None,
            "trained_context": weights.summary.context or None,
            "memory": memory,
            "lacks": self._what_it_lacks(model) if details["fits"] == "no" else None,
            "settings": _settings_of(spec),
            "command": spec.with_port(spec.shown_cmd),
            "settings_file": str(saved_settings_file()) if spec.found else None,
        }
        try:
            removal = plan_removal(spec, self._config)
        except CannotRemove as reason:
            refusal = {"removable": False, "why_not_removable": str(reason)}
            return details | refusal | {"deletes": [], "frees": 0}
        deletes = list(map(str, removal.files))
        return details | {"why_not_removable": None, "deletes": deletes, "frees": removal.size}

    def _summary(self, spec: ModelSpec, weights: WeightsDescription) -> Json:
        abilities = self._abilities[spec.id]
        gpu_part = planned_gpu_part(self._planner, spec.id)
        return {
            "name": spec.id,
            "aliases": spec.aliases,
            "size": weights.size or None,
            "quantisation": weights.quantisation or None,
            "context": abilities.context,
            "abilities": _names_of(abilities),
            "runs_on": label(gpu_part),
            "fits": self._verdict(spec.id, gpu_part),
            "from": spec.found.folder if spec.found else "the config",
            "removable": not why_it_is_not_ours(spec),
            "caveat": spec.found.caveat if spec.found else "",
        }

    def _verdict(self, model: str, gpu_part: float | None) -> str | None:
        if not has_a_figure(self._planner, model):
            return None
        if not fits(self._planner, model, self._pinned):
            return "no"
        if gpu_part and gpu_part < 1:
            return "partly on the CPU"
        return "yes"

    def _what_it_lacks(self, model: str) -> str:
        """Set what a model that does not fit needs beside what there is for it."""
        needed = sum(in_whole_bytes(self._planner.need(model).memory).values())
        room = in_whole_bytes(self._planner.room_beside_pinned(model))
        amounts = [f"{amount_text(size)} of {device}" for device, size in room.items()]
        return f"it needs {amount_text(needed)}, and there is {' and '.join(amounts) or 'no room'}"


def _names_of(abilities: Abilities) -> list[str]:
    inputs = abilities.inputs or []
    is_able = {
        "chat": "text" in (abilities.outputs or []),
        "tools": abilities.tools,
        "thinking": abilities.thinks,
        "vision": "image" in inputs,
        "audio": "audio" in inputs,
        "embedding": abilities.embeds,
        "reranking": abilities.reranker,
    }
    return [name for name in is_able if is_able[name]]


def _settings_of(spec: ModelSpec) -> Json:
    """Give the settings that differ from the defaults, with no secret from the environment."""
    settings = spec.settings.model_dump(
        mode="json", by_alias=True, exclude_defaults=True, exclude=_SHOWN_ELSEWHERE
    )
    if spec.found:
        settings = dict(spec.found.launch_settings) | settings
    redacted: Json = json.loads(spec.redact(json.dumps(settings, ensure_ascii=False)))
    return redacted
