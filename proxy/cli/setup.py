"""`swapyard setup`: giving this machine the llama.cpp that suits it."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import click

from proxy.backends.gpus import Device
from proxy.cli.progress import ProgressBars
from proxy.cli.terminal import say
from proxy.core.numbers import MIB
from proxy.engines.llama_cpp.dry_runs import DryRunner, NoAnswer
from proxy.engines.llama_cpp.programs import server_in
from proxy.engines.llama_cpp.setup.archives import BadArchive
from proxy.engines.llama_cpp.setup.builds import Builds
from proxy.engines.llama_cpp.setup.choosing import BACKENDS, Host
from proxy.engines.llama_cpp.setup.releases import TESTED_TAG, Flavour, Releases
from proxy.machine.downloads import DownloadError, RemoteFile
from proxy.machine.hardware.gpus import best_gpu
from proxy.memory.machine import gpu_missing_from
from swappers.budget import amount_text


class _Unsuitable(Exception):
    """A build does not serve this machine, for the reason in the message."""


@click.command()
@click.option("-y", "--yes", is_flag=True, help="Fetch without asking.")
@click.option("--build", "tag", metavar="TAG", help=f"A release.  [default: {TESTED_TAG}]")
@click.option(
    "--backend",
    type=click.Choice(BACKENDS, case_sensitive=False),
    help="Try only cuda, rocm, metal, vulkan, sycl or cpu.",
)
@click.option(
    "--from",
    "archives",
    multiple=True,
    metavar="FILE",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="An archive that you have. Give it twice for CUDA's two.",
)
@click.option("--undo", is_flag=True, help="Go back to the build before this one.")
def setup(
    yes: bool, tag: str | None, backend: str | None, archives: tuple[Path, ...], undo: bool
) -> None:
    """Fetch the llama.cpp that suits this machine's GPU. SWAPYARD_RELEASES names a mirror."""
    if sum(map(bool, (tag or backend, archives, undo))) > 1:
        raise click.UsageError("--from and --undo each go with no other choice of a build")
    with _changing_builds() as builds:
        if undo:
            builds.undo()
            say(f"Went back to llama.cpp {builds.name}.")
        elif archives:
            _install_from_files(builds, archives)
        else:
            _install_a_release(builds, tag or TESTED_TAG, backend, asks=not yes)


def run_setup() -> None:
    """Do what `swapyard setup` does with no option."""
    with _changing_builds() as builds:
        _install_a_release(builds, TESTED_TAG, None, asks=True)


@contextmanager
def _changing_builds() -> Iterator[Builds]:
    """Lock the builds, and turn each failure into a message that ends the command."""
    builds = Builds()
    try:
        with builds.locked():
            yield builds
    except (DownloadError, BadArchive, _Unsuitable) as error:
        raise click.ClickException(str(error)) from None
    except OSError as error:
        cause = error.strerror or error
        raise click.ClickException(f"cannot write to {builds.current.parent}: {cause}") from None
    except KeyboardInterrupt:
        raise click.ClickException("stopped; the same command goes on from here") from None


def _install_from_files(builds: Builds, archives: Sequence[Path]) -> None:
    """Install the user's own archives. One that is named for a GPU must list one."""
    flavour = Flavour.of(archives[0].name)
    server = builds.unpack(archives)
    try:
        devices = _devices_of(server, needs_a_gpu=bool(flavour and flavour.backend != "cpu"))
    except _Unsuitable as why:
        raise _Unsuitable(f"{archives[0].name} was not installed, as {why}") from None
    builds.install(server, f"from {archives[0].name}")
    _print_result(builds, devices)


def _install_a_release(builds: Builds, tag: str, backend: str | None, *, asks: bool) -> None:
    """Try a release's builds in turn, until one of them serves this machine."""
    host = Host.read()
    gpu = best_gpu()
    driver = f", driver {host.driver}" if host.driver else ""
    say(f"GPU: {gpu.name}{driver}" if gpu else "GPU: none was seen")
    with closing(Releases()) as releases:
        offered = releases.builds(tag)
        builds.refusals = []
        for candidate in [backend] if backend else host.backends:
            if candidate == "cpu" and not backend and _devices_in_use(builds):
                raise _Unsuitable(f"{builds.name} stays in use, as only it has listed the GPU")
            try:
                flavour = host.choose(candidate, offered)
                name = f"{tag} ({flavour})"
                devices = _install(builds, releases, name, flavour, offered[flavour], asks=asks)
            except (LookupError, _Unsuitable) as why:
                refusal = f"Not {candidate}: {why}"
                say(refusal)
                builds.refusals += [refusal]
            else:
                _print_result(builds, devices)
                return
    raise _Unsuitable(f"no build of {tag} suits this machine, so nothing was changed")


def _install(
    builds: Builds,
    releases: Releases,
    name: str,
    flavour: Flavour,
    files: Sequence[RemoteFile],
    *,
    asks: bool,
) -> list[Device]:
    """Fetch a build unless it is in use already, install it if it works, and give its devices."""
    needs_a_gpu = flavour.backend != "cpu"
    if builds.name == name and (server := server_in(builds.current)):
        with suppress(_Unsuitable):  # It may be damaged, which a new copy would mend.
            return _devices_of(server, needs_a_gpu=needs_a_gpu)
    for file in files:
        if not file.digest:
            advice = "download it yourself and give it to --from"
            raise DownloadError(f"the release has no checksum for {file.name}; {advice}")
    size = amount_text(max(sum(file.size for file in files), MIB))
    say(f"llama.cpp {name} is a download of {size}, from {releases.address}:")
    for file in files:
        say(f"  {file.name}")
    if asks and not _is_wanted():
        advice = "--yes does not ask, and --backend chooses another build"
        raise click.ClickException(f"nothing more was fetched; {advice}")
    with ProgressBars() as bars:
        archives = builds.download(releases, files, bars.show)
    server = builds.unpack(archives)
    for archive in archives:
        archive.unlink()
    devices = _devices_of(server, needs_a_gpu=needs_a_gpu)
    builds.install(server, name)
    return devices


def _is_wanted() -> bool:
    """Ask whether to fetch. Where nobody is there to answer, that is a no."""
    try:
        return click.confirm("Fetch it?", default=sys.stdin.isatty())
    except click.Abort:
        say()
        return False


def _devices_of(server: str, *, needs_a_gpu: bool) -> list[Device]:
    """Have a build list its devices. Raises `_Unsuitable` if it fails, or lacks a needed GPU."""
    try:
        with DryRunner() as dry_runner:
            devices, error = dry_runner.try_out(server)
    except NoAnswer as cause:
        raise _Unsuitable(f"it does not run here: {cause}") from None
    if needs_a_gpu and (not devices or gpu_missing_from(devices)):
        cause_text = error or "is the GPU's driver installed?"
        raise _Unsuitable(f"it does not list {'the card' if devices else 'a GPU'}: {cause_text}")
    return devices


def _devices_in_use(builds: Builds) -> list[Device]:
    """List the GPUs that the installed build sees, if there is one that runs."""
    with suppress(_Unsuitable):
        if server := server_in(builds.current):
            return _devices_of(server, needs_a_gpu=True)
    return []


def _print_result(builds: Builds, devices: Sequence[Device]) -> None:
    say(f"llama.cpp {builds.name} is in use, in {builds.current}")
    for device in devices:
        say(f"It sees {device.description} ({amount_text(device.total)}).")
    if gpu := gpu_missing_from(devices):
        say(f"warning: it cannot use {gpu.name}, which will lie idle")
    elif not devices:
        say("Models will run on the CPU.")
