"""What the system tells of an engine's processes. Every call blocks."""

import ipaddress
import math
import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from proxy.backends import backend_for
from proxy.machine.system import system

LAUNCH_VARIABLE = "SWAPYARD_LAUNCH"
"""Every process of one launch inherits this, even if it leaves its group and its parent."""

_UNKNOWN_OWNER = 0
"""This stands for the pid of a socket's owner, where the system does not keep track of that."""
# These wait while something else serves, or pass a port on to it.
_GO_BETWEENS = re.compile(
    r"(com\.)?docker.*|podman.*|nerdctl|conmon|containerd.*|rootless.*|slirp4netns|pasta.*|gvproxy"
    r"|vpnkit.*|wsl.*|orbstack.*|limactl|ssh(\.exe)?|socat|kubectl.*|systemd.*|systemctl|journalctl|launchctl"
    r"|tmux.*|screen|lms(\.exe)?",
    re.IGNORECASE,
)
_WAITS_FOR_EVER = re.compile(r"^\S*sleep (inf|\d{4}|\d+[dh])|^\S*tail .*-[fF]|\bwhile .*\bsleep\b")
_WEIGHTS = re.compile(
    r"\.(gguf|safetensors|bin|pt|pth|onnx|ckpt|download\w*|incomplete|part|partial|tmp)\b|[/\\]blobs[/\\]",
    re.IGNORECASE,
)


def with_descendants(roots: Iterable[psutil.Process]) -> list[psutil.Process]:
    found = set(roots)
    for root in list(found):
        with suppress(OSError, psutil.Error):
            found.update(_descendants(root))
    return list(found)


def in_container(pid: int, container_id: str) -> list[psutil.Process]:
    """List the processes of the container led by `pid`, or none if that is another machine's."""
    with suppress(OSError, psutil.Error):
        if _runs_in_container(pid, container_id[:12]):
            return with_descendants([psutil.Process(pid)])
    return []


def _runs_in_container(pid: int, short_id: str) -> bool:
    """Whether a process's cgroup, or its parent's command line, names the container."""
    if short_id in Path(f"/proc/{pid}/cgroup").read_text():
        return True
    parent = psutil.Process(psutil.Process(pid).ppid())
    return short_id in " ".join(parent.cmdline())


def cpu_seconds(processes: Iterable[psutil.Process]) -> float:
    """Add up the processes' user and system time."""
    total = 0.0
    for process in processes:
        with suppress(OSError, psutil.Error):
            total += sum(process.cpu_times()[:2])
    return total


def listens(processes: Iterable[psutil.Process], port: int) -> bool:
    """Whether one of the processes is seen to listen on `port`."""
    if (sockets := system.sockets_listening_on(port)) is not None:
        return bool(_holders(sockets, (process.pid for process in processes)))
    for process in processes:
        with suppress(OSError, psutil.Error):
            if any(c.laddr and c.laddr.port == port for c in process.net_connections("tcp")):
                return True
    return False


def may_listen(processes: Iterable[psutil.Process], port: int) -> bool:
    """Whether one of the processes listens on `port`, or a socket of unknown owner does."""
    if listens(processes, port):
        return True
    if system.sockets_listening_on(port) is not None:  # Such a system knows every socket's owner.
        return False
    return _UNKNOWN_OWNER in _listeners("127.0.0.1", port, ())


def only_idle(processes: Collection[psutil.Process]) -> bool:
    """Whether all that a script had to do is done, and it now waits for ever."""
    with suppress(OSError, psutil.Error):
        parents = {process.ppid() for process in processes}
        names = {process.name() for process in processes if process.pid not in parents}
        for_ever = any(_WAITS_FOR_EVER.search(" ".join(p.cmdline())) for p in processes)
        return for_ever and names <= {"sleep", "tail"}
    return False


def downloaded(processes: Iterable[psutil.Process]) -> int:
    """Give a figure that grows with the weight files which the processes have open.

    Blocks count beside bytes, as a downloader may give a file its full size first.
    """
    total = 0
    for process in processes:
        for name, path in _open_files(process):
            with suppress(OSError):
                status = os.stat(path)
                if _WEIGHTS.search(name):
                    total += status.st_size + getattr(status, "st_blocks", 0)
    return total


def weights_in_use(processes: Iterable[psutil.Process]) -> float:
    """Add up the model files in the processes' command lines, which a script may hide from us.

    The sum is infinite for a client of llama.cpp's RPC servers, which keeps its weights there.
    """
    sizes: dict[tuple[int, int], int] = {}
    for process in processes:
        with suppress(OSError, psutil.Error):
            words = [word.rpartition("=")[2] for word in process.cmdline()[1:]]
            if backend_for(process.cmdline(), process.environ()).uses_remote_devices:
                return math.inf
            for word in words:
                with suppress(OSError, ValueError):
                    sizes |= _weights_named_by(process, word)
    return sum(sizes.values())


def _weights_named_by(process: psutil.Process, word: str) -> dict[tuple[int, int], int]:
    """Give the sizes of the weight files that one argument names, by their device and inode."""
    if word.endswith(".gguf"):
        files = [_path_as_seen_by(process, word)]
    elif os.sep in word:
        files = list(_path_as_seen_by(process, word).glob("*.safetensors"))
    else:
        return {}
    return {(status.st_dev, status.st_ino): status.st_size for status in map(os.stat, files)}


def stranger_on(
    address: str, port: int, ours: Collection[psutil.Process], launch: str, *, serves_itself: bool
) -> str | None:
    """Name a program that listens on the port and has nothing to do with our launch, if any does.

    With `serves_itself`, only one of `ours` or a runtime's port forwarder may listen.
    """
    own_pids = {process.pid for process in ours}
    listeners = _listeners(address, port, own_pids)
    own_pids.add(_UNKNOWN_OWNER)
    others = [
        pid for pid in listeners if pid not in own_pids and not _belongs_to_launch(pid, launch)
    ]
    if not others:
        return None
    if len(others) == len(listeners):  # None of ours listens, so it may have had another do so.
        if not serves_itself and any(map(_only_waits, ours)):
            return None
        others = [pid for pid in others if not _may_serve_for_us(pid, serves_itself)]
    if not others:
        return None
    if pid := others[0]:
        return f"{_program_name(pid)} (pid {pid})"
    return "another user's program"


def _descendants(root: psutil.Process) -> list[psutil.Process]:
    """List all that descend from a process, through /proc where that lists children.

    psutil reads the parent of every process on the machine, so it is the last resort.
    """
    if not os.path.exists("/proc/thread-self/children"):
        return root.children(recursive=True)
    found: dict[int, psutil.Process] = {}
    parents = [root.pid]
    while parents:
        for pid in _children(parents.pop()) - found.keys():
            with suppress(OSError, psutil.Error):
                found[pid] = psutil.Process(pid)
                parents.append(pid)
    return list(found.values())


def _children(pid: int) -> set[int]:
    """List a process's children, which Linux files under the thread that started each."""
    children: set[int] = set()
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(OSError), open(f"/proc/{pid}/task/{thread}/children", "rb") as listed:
                children.update(map(int, listed.read().split()))
    return children


def _path_as_seen_by(process: psutil.Process, name: str) -> Path:
    """Find the file that a process means by `name`, through /proc in case it is in a container."""
    proc_folder = f"/proc/{process.pid}"
    if os.path.isdir(proc_folder):
        start = "root" if name.startswith("/") else "cwd"
        return Path(f"{proc_folder}/{start}/{name}")
    if os.path.isabs(name):
        return Path(name)
    return Path(os.path.join(process.cwd(), name))


def _only_waits(process: psutil.Process) -> bool:
    """Whether a process is of a sort that only waits while something else serves."""
    with suppress(OSError, psutil.Error):
        line = " ".join(process.cmdline())
        return bool(_GO_BETWEENS.fullmatch(process.name()) or _WAITS_FOR_EVER.search(line))
    return False


def _may_serve_for_us(pid: int | None, serves_itself: bool) -> bool:
    """Whether a listener that is not our process could be there at our command's request."""
    if pid is None:
        return not serves_itself
    if _GO_BETWEENS.fullmatch(_program_name(pid)):
        return True
    with suppress(OSError):  # A script may have asked for a container or a service.
        theirs = _services_and_containers(pid)
        ours = _services_and_containers("self")
        return not serves_itself and bool(theirs - ours)
    return False


def _services_and_containers(pid: int | str) -> set[str]:
    """Name the systemd services and the containers in which a process runs."""
    cgroups = Path(f"/proc/{pid}/cgroup").read_text()
    return set(re.findall(r"[\w@.-]+\.service$|[0-9a-f]{64}", cgroups, re.MULTILINE))


def _listeners(address: str, port: int, own_pids: Collection[int]) -> list[int | None]:
    """List the pids that could take a connection to `address`, with None for any hidden from us."""
    wanted = ipaddress.ip_address(address)
    listening = [(ipaddress.ip_address(ip), pid) for ip, pid in _listening_on(port, own_pids)]
    exact = [pid for ip, pid in listening if ip == wanted]
    wild = [(ip.version, pid) for ip, pid in listening if ip.is_unspecified]
    return exact or [pid for version, pid in wild if version >= wanted.version]


def _listening_on(port: int, own_pids: Collection[int]) -> list[tuple[str, int | None]]:
    """List each listening socket's address and owner. Our own processes are searched first."""
    if (sockets := system.sockets_listening_on(port)) is not None:
        holders = _holders(sockets, own_pids)
        if strange := sockets.keys() - holders.keys():
            # The newest come first, as a container's port forwarder has only just started.
            holders |= _holders(strange, reversed(psutil.pids()))
        return [(ip, holders.get(inode)) for inode, ip in sockets.items()]
    with suppress(OSError, psutil.Error):  # macOS shows other programs' sockets only to root.
        return [
            (c.laddr.ip, c.pid)
            for c in psutil.net_connections("tcp")
            if c.status == psutil.CONN_LISTEN and c.laddr and c.laddr.port == port
        ]
    return []


def _holders(inodes: Iterable[int], pids: Iterable[int]) -> dict[int, int]:
    """Find, for each of these sockets, the first of `pids` that has it open."""
    missing = {f"socket:[{inode}]": inode for inode in inodes}
    holders = {}
    for pid in pids:
        if not missing:
            break
        for name, _ in _descriptors(pid):
            if name in missing:
                holders[missing.pop(name)] = pid
            if not missing:
                break
    return holders


def _belongs_to_launch(pid: int | None, launch: str) -> bool:
    with suppress(OSError, psutil.Error):
        return pid is not None and psutil.Process(pid).environ().get(LAUNCH_VARIABLE) == launch
    return False


def _program_name(pid: int) -> str:
    with suppress(OSError, psutil.Error):
        return psutil.Process(pid).name()
    return "a program"


def _open_files(process: psutil.Process) -> Iterator[tuple[str, str]]:
    """Yield each open file's name, and a path to it that also works for one inside a container."""
    with suppress(OSError, psutil.Error):
        if os.path.isdir(f"/proc/{process.pid}/fd"):
            yield from _descriptors(process.pid)
        else:
            yield from ((file.path, file.path) for file in process.open_files())


def _descriptors(pid: int) -> Iterator[tuple[str, str]]:
    """Yield what each of a process's descriptors leads to, and its own path in /proc."""
    with suppress(OSError), os.scandir(f"/proc/{pid}/fd") as entries:
        for entry in entries:
            with suppress(OSError):
                yield os.readlink(entry.path), entry.path
