"""Where a server listens, and the files that belong to that address."""

import ssl
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from proxy.config import Config
from proxy.machine.caches import state_folder


@dataclass(frozen=True)
class Listen:
    host: str | None
    """None: every interface."""
    port: int
    tls: ssl.SSLContext | None = None
    label: str | None = None
    ollama: str | None = None
    """In place of the config's address for Ollama's API. Empty: none."""
    is_private: bool = False
    """For one command: it prints no log, and runs no hook or job."""

    @property
    def name(self) -> str:
        """For files that belong to this address."""
        return self.label or f"{quote(self.host or 'all', safe='')}-{self.port}"

    def store_for(self, config: Config) -> Path:
        default = state_folder() / f"{self.name}.db"
        return Path(config.settings.store.path or default).expanduser()
