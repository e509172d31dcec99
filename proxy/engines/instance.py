"""One engine: its process and our connections to it, from one start to its stop."""

import asyncio
from collections.abc import Callable, Mapping

from proxy.config import ModelSpec
from proxy.config.commands import fill
from proxy.engines.launch import Launch, Launcher, OnOutput, StartError
from proxy.engines.readiness import wait_until_ready
from proxy.relay.messages import Broken, Closed, Outbound, Sink, Unreachable
from proxy.relay.upstream import Upstream
from proxy.tasks import cancel, first_of

_LAST_OUTPUT_BYTES = 2048
_MUST_STAY = (
    "the command must stay in the foreground for as long as its server runs"
    ' (for a container: "docker run" without -d, or "docker start -a")'
)


class Instance:
    upstream: Upstream
    """There once the process has been started."""

    def __init__(
        self,
        spec: ModelSpec,
        launcher: Launcher,
        on_output: OnOutput,
        on_death: Callable[["Instance", str], None],
    ) -> None:
        self.spec = spec
        self.ready = False
        self.in_flight = 0
        self.macros: Mapping[str, str] = {}
        """What `${PORT}` and its like stood for. Empty until the process runs."""
        self._on_output = on_output
        self._on_death = on_death
        self._last_output = b""
        launch = Launch(
            argv=spec.argv,
            env=tuple(spec.settings.env),
            url=spec.settings.proxy,
            port=spec.port,
            macros={},
            stop_argv=spec.stop_argv,
        )
        self.process = launcher.prepare(spec, launch, self._output)
        self.process.exited.add_done_callback(lambda exited: self.give_up(f"it {exited.result()}"))

    async def start(self) -> None:
        """Raises `StartError`. Whatever happens, `stop` must follow."""
        try:
            self.macros = await self.process.start()
            settings = self.spec.settings
            self.upstream = Upstream(self.filled(settings.proxy), settings.timeouts)
            await self._become_ready(self.filled(settings.check_endpoint))
        except StartError as error:
            output = self._last_output.decode(errors="replace").strip()
            message = f"{error}. Its last output:\n{output}" if output else str(error)
            raise StartError(self.spec.redact(message)) from None
        self.ready = True

    async def stop(self, spec: ModelSpec) -> None:
        """`spec` may be newer than the one that it started with."""
        self.ready = False
        if self.macros:
            # llama.cpp and vLLM put off SIGTERM for as long as a request is open.
            self.upstream.close(Closed("it was unloaded"))
        stop_argv = (spec if spec.process == self.spec.process else self.spec).stop_argv
        await self.process.stop(stop_argv, spec.unload_timeout)

    async def send(self, request: Outbound, sink: Sink) -> None:
        try:
            await self.upstream.send(request, sink)
        except Unreachable as error:
            # A wrapper script can outlive its server, and then nothing else would tell.
            if isinstance(error.__cause__, ConnectionRefusedError):
                self.give_up(str(error))
            raise

    def filled(self, text: str) -> str:
        return fill(text, self.macros)

    def give_up(self, cause: str) -> None:
        """Take a running engine for dead."""
        if self.ready:
            self.ready = False
            self.upstream.close(Broken(cause))
            self._on_death(self, cause)

    async def _become_ready(self, endpoint: str) -> None:
        exited = self.process.exited
        probing = asyncio.create_task(
            wait_until_ready(self.upstream, endpoint, self.spec.start_timeout)
        )
        try:
            await first_of(probing, exited)
        finally:
            await cancel(probing)
        if exited.done():
            hint = f"; {_MUST_STAY}" if exited.result() == "exited with code 0" else ""
            raise StartError(f"it {exited.result()}{hint}")
        probing.result()

    def _output(self, data: bytes) -> None:
        self._last_output = (self._last_output + data[-_LAST_OUTPUT_BYTES:])[-_LAST_OUTPUT_BYTES:]
        self._on_output(data)
