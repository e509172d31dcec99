"""What a model's engine has shown of the requests that it cannot take as they are."""

import logging

from proxy.backends.llama_cpp import SERVER_HEADER
from proxy.gateway.dialects.probes import Findings
from proxy.gateway.dialects.rewriting import Quirks

log = logging.getLogger("swapyard")

_MOST_REMARKS = 64


class Lessons:
    """Gathers one model's quirks, and has the log say each thing about them once."""

    def __init__(self, model: str) -> None:
        self.quirks = Quirks()
        self.has_seen_its_template = False
        self._model = model
        self._remarks: set[str] = set()

    def see_server(self, server_header: bytes) -> None:
        """Learn from a Server header whether the engine is llama.cpp."""
        if server_header == SERVER_HEADER and not self.quirks.knows_only_basics:
            self.learn(Quirks(knows_only_basics=True))

    def see_template(self, findings: Findings) -> None:
        self.has_seen_its_template = True
        self.learn(Quirks(rules=findings.rules))
        if findings.never_lists_tools:
            self.say_once("its chat template has no place for tools, so the model sees none")

    def learn(self, quirks: Quirks) -> None:
        self.quirks |= quirks
        for path in quirks.missing_paths:
            self.say_once(f"its engine has no {path}, so swapyard answers that in another way")
        for rule in quirks.rules:
            self.say_once(f"requests are mended for its chat template: {rule.value}")

    def say_once(self, remark: str) -> None:
        if remark not in self._remarks and len(self._remarks) < _MOST_REMARKS:
            self._remarks.add(remark)
            log.info("%s: %s", self._model, remark)
