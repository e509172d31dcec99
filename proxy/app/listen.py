"""Where a server listens, and the files that belong to that address."""

import ssl
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from proxy.config import Config
from proxy.machine.caches import state_folder


@dataclass(frozen=True)
class Listen:
    """The address of one server, and what else the command line decides about that server."""

    host: str | None
    """None means every interface."""
    port: int
    tls: ssl.SSLContext | None = None
    label: str | None = None
    """A server whose port is any free one is known by this, in place of its address."""
    ollama: str | None = None
    """This overrides the config's address for Ollama's API. If it is empty, that API is off."""
    is_private: bool = False
    """A private server serves one command. It prints no log, and runs no hook or job."""

    @property
    def name(self) -> str:
        """The name of this server's own files, such as its store and its prompt cache."""
        if self.label:
            return self.label
        host = quote(self.host or "all", safe="")
        return f"{host}-{self.port}"

    def store_for(self, config: Config) -> Path:
        """Find the path of this server's database, which `store.path` may set."""
        default = state_folder() / f"{self.name}.db"
        return Path(config.settings.store.path or default).expanduser()
