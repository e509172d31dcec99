"""The models of a chaos run, and the rules that they must keep to."""

import json
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks import rig

MODELS = [f"m{n}" for n in range(8)]
LEFT, RIGHT = MODELS[:4], MODELS[4:7]
SLOW = "slow"
"""A model of the left group that takes long to load, and that no client waits for."""
PEER = "peer/far"
SELECTORS = {"either": [PEER, "m6"], "warm": ["m5", "m2"]}
TARGETS = [*MODELS, PEER]
ADMIN_KEY, SCOPED_KEY, PEERS_KEY = "admin-key", "key-for-the-left", "the-peers-key"
SWAPPERS = ["group", "matrix", "budget"]

_GIB, _GIB_OF_A_GPU = dict(zip(MODELS, [12, 12, 8, 8, 6, 6, 4, 1], strict=True)), 16
_GIB[SLOW] = _GIB_OF_A_GPU
_LEFT_SIDE = [*LEFT, SLOW]
_EMPTY_GGUF = b"GGUF" + struct.pack("<IQQ", 3, 0, 0)
_SWAPPER_SETTINGS = {
    "groups": {
        name: {"members": members, "exclusive": False}
        for name, members in {"left": _LEFT_SIDE, "right": RIGHT, "alone": MODELS[7:]}.items()
    },
    "matrix": {"sets": {"all": f"({' | '.join(_LEFT_SIDE)}) & ({' | '.join(RIGHT)}) & m7"}},
    "budget": {"devices": dict.fromkeys(["gpu0", "gpu1", "ram"], f"{_GIB_OF_A_GPU}GiB")},
}
_PARTICULARS: dict[str, dict[str, Any]] = {
    "m0": {"sleep": {"level": 1}},
    "m3": {"filters": {"setParams": {"temperature": 0}}},
    "m4": {"sleep": {"level": 2, "ttl": 3}, "concurrencyLimit": 8},
    "m5": {"batching": {}},
    "m7": {"instances": 2},
}


def targets_of(name: str) -> list[str]:
    return SELECTORS.get(name, [name])


class World:
    def __init__(self, folder: Path, scheduler: str, swapper: str, port: int) -> None:
        self.folder, self.scheduler, self.swapper = folder, scheduler, swapper
        self.versions: Counter[str] = Counter()
        self._port, self.peers_port, self._ollamas_port = port, port + 18, port + 19
        (folder / "roll").mkdir()
        (folder / "journal").touch()
        for model in *MODELS, SLOW:
            self.weights_of(model).write_bytes(_EMPTY_GGUF)

    def weights_of(self, model: str) -> Path:
        return self.folder / f"{model}.gguf"

    def marker_for(self, model: str) -> Path:
        """While it exists, the model cannot start."""
        return self.folder / f"{model}-fails"

    def config(self) -> dict[str, Any]:
        peer = {"proxy": f"http://127.0.0.1:{self.peers_port}", "models": ["far"]}
        scheduler = {"use": self.scheduler, "settings": {self.scheduler: {"maxHold": 1}}}
        return {
            "startPort": self._port,
            "ollama": f"127.0.0.1:{self._ollamas_port}",
            "models": {name: self._model(name) for name in [*MODELS, SLOW]},
            "peers": {"peer": peer | {"apiKey": PEERS_KEY}},
            "selectors": {
                name: {"strategy": strategy, "targets": SELECTORS[name]}
                for name, strategy in {"either": "spillover", "warm": "warm"}.items()
            },
            "apiKeys": [ADMIN_KEY, {"key": SCOPED_KEY, "models": LEFT}],
            "routing": {
                "scheduler": scheduler,
                "router": {"use": self.swapper, "settings": _SWAPPER_SETTINGS},
            },
            "batches": {"quietFor": 0},
            "heartbeat": 1,
            "unloadTimeout": 1,
            "healthCheckTimeout": 5,
            "frozenTimeout": 1,
            "clientStallTimeout": 2,
        }

    def sightings(self) -> Iterator[list[str]]:
        """Each time that an engine awoke, it noted all who were awake, as `name@gpu`."""
        with (self.folder / "journal").open() as journal:
            yield from filter(None, (json.loads(line).get("seats") for line in journal))

    def allows(self, seats: Sequence[str]) -> bool:
        """The swapper's rule, said again without it."""
        awake = [seat.partition("@")[::2] for seat in seats]
        if self.swapper != "budget":
            names = {model for model, _ in awake}
            return all(len(names.intersection(side)) <= 1 for side in (_LEFT_SIDE, RIGHT))
        used = (sum(_GIB[m] for m, its in awake if its == gpu) for gpu in "01")
        return all(gpu in ("0", "1") for _, gpu in awake) and max(used) <= _GIB_OF_A_GPU

    def _model(self, name: str) -> dict[str, Any]:
        flags = "--journal", self.folder / "journal", "--roll-call", self.folder / "roll"
        loading = "--model", self.weights_of(name), "--load", 3 if name == SLOW else 0
        model = rig.fake(
            name, *flags, *loading, "--quotes", "--fail-if", self.marker_for(name), ttl=5
        )
        model |= {"env": [f"VERSION={self.versions[name]}"], **_PARTICULARS.get(name, {})}
        if self.swapper == "budget":
            model |= {"memory": f"{_GIB[name]}GiB", "placement": "auto"}
        return model
