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

_UNTOLD = 0
"""The pid of a socket's owner, where the system does not keep track of that."""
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
    """None of them, if the runtime's pids are another machine's."""
    with suppress(OSError, psutil.Error):
        is_there = container_id[:12] in Path(f"/proc/{pid}/cgroup").read_text()
        if is_there or container_id[:12] in " ".join(
            psutil.Process(psutil.Process(pid).ppid()).cmdline()
        ):
            return with_descendants([psutil.Process(pid)])
    return []


def cpu_seconds(processes: Iterable[psutil.Process]) -> float:
    total = 0.0
    for process in processes:
        with suppress(OSError, psutil.Error):
            total += sum(process.cpu_times()[:2])
    return total


def listens(processes: Iterable[psutil.Process], port: int) -> bool:
    if (sockets := system.sockets_listening_on(port)) is not None:
        return bool(_holders(sockets, (process.pid for process in processes)))
    for process in processes:
        with suppress(OSError, psutil.Error):
            if any(c.laddr and c.laddr.port == port for c in process.net_connections("tcp")):
                return True
    return False


def may_listen(processes: Iterable[psutil.Process], port: int) -> bool:
    if listens(processes, port):
        return True
    if system.sockets_listening_on(port) is not None:  # Such a system knows every socket's owner.
        return False
    return _UNTOLD in _listeners("127.0.0.1", port, ())


def only_idle(processes: Collection[psutil.Process]) -> bool:
    """Whether all that a script had to do is done, and it now waits for ever."""
    with suppress(OSError, psutil.Error):
        parents = {process.ppid() for process in processes}
        names = {process.name() for process in processes if process.pid not in parents}
        for_ever = any(_WAITS_FOR_EVER.search(" ".join(p.cmdline())) for p in processes)
        return for_ever and names <= {"sleep", "tail"}
    return False


def downloaded(processes: Iterable[psutil.Process]) -> int:
    """Blocks count too, as a downloader may give a file its full size first."""
    total = 0
    for process in processes:
        for name, path in _open_files(process):
            with suppress(OSError):
                status = os.stat(path)
                total += (status.st_size + getattr(status, "st_blocks", 0)) * bool(
                    _WEIGHTS.search(name)
                )
    return total


def weights_in_use(processes: Iterable[psutil.Process]) -> float:
    """The size of the model files in their command lines, which a script may have hidden from us.

    Infinite for a client of llama.cpp's RPC servers, which keeps its weights there.
    """
    sizes: dict[tuple[int, int], int] = {}
    for process in processes:
        with suppress(OSError, psutil.Error):
            words = [word.rpartition("=")[2] for word in process.cmdline()[1:]]
            if backend_for(process.cmdline(), process.environ()).uses_remote_devices:
                return math.inf
            for word in filter(lambda word: os.sep in word or word.endswith(".gguf"), words):
                with suppress(OSError, ValueError):
                    path = _as_it_sees(process, word)
                    files = [path] if word.endswith(".gguf") else path.glob("*.safetensors")
                    sizes |= {(s.st_dev, s.st_ino): s.st_size for s in map(os.stat, files)}
    return sum(sizes.values())


def stranger_on(
    address: str, port: int, ours: Collection[psutil.Process], launch: str, *, serves_itself: bool
) -> str | None:
    """With `serves_itself`, only one of `ours` or a runtime's port forwarder may listen."""
    own_pids = {process.pid for process in ours}
    listeners = _listeners(address, port, own_pids)
    own_pids.add(_UNTOLD)
    others = [pid for pid in listeners if pid not in own_pids and not _is_of(pid, launch)]
    if not others:
        return None
    if len(others) == len(listeners):  # None of ours listens, so it may have had another do so.
        if not serves_itself and any(map(_only_waits, ours)):
            return None
        others = [pid for pid in others if not _may_serve_for_us(pid, serves_itself)]
    return next(
        (f"{_name(pid)} (pid {pid})" if pid else "another user's program" for pid in others), None
    )


def _descendants(root: psutil.Process) -> list[psutil.Process]:
    """psutil reads the parent of every process on the machine, so it is the last resort."""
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
    """Linux lists a child under the thread that started it."""
    children: set[int] = set()
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(OSError), open(f"/proc/{pid}/task/{thread}/children", "rb") as listed:
                children.update(map(int, listed.read().split()))
    return children


def _as_it_sees(process: psutil.Process, name: str) -> Path:
    """By way of /proc where there is one, since it may be in a container."""
    if os.path.isdir(own := f"/proc/{process.pid}"):
        return Path(f"{own}/{'root' if name.startswith('/') else 'cwd'}/{name}")
    return Path(name if os.path.isabs(name) else os.path.join(process.cwd(), name))


def _only_waits(process: psutil.Process) -> bool:
    with suppress(OSError, psutil.Error):
        line = " ".join(process.cmdline())
        return bool(_GO_BETWEENS.fullmatch(process.name()) or _WAITS_FOR_EVER.search(line))
    return False


def _may_serve_for_us(pid: int | None, serves_itself: bool) -> bool:
    if pid is None:
        return not serves_itself
    if _GO_BETWEENS.fullmatch(_name(pid)):
        return True
    with suppress(OSError):  # A container or a service, which a script may have asked for.
        groups = (Path(f"/proc/{which}/cgroup").read_text() for which in (pid, "self"))
        theirs, mine = (
            set(re.findall(r"[\w@.-]+\.service$|[0-9a-f]{64}", g, re.MULTILINE)) for g in groups
        )
        return not serves_itself and bool(theirs - mine)
    return False


def _listeners(address: str, port: int, own_pids: Collection[int]) -> list[int | None]:
    """Those that could take a connection to `address`. None: one that we may not look into."""
    wanted = ipaddress.ip_address(address)
    listening = [(ipaddress.ip_address(ip), pid) for ip, pid in _listening_on(port, own_pids)]
    exact = [pid for ip, pid in listening if ip == wanted]
    wild = [(ip.version, pid) for ip, pid in listening if ip.is_unspecified]
    return exact or [pid for version, pid in wild if version >= wanted.version]


def _listening_on(port: int, own_pids: Collection[int]) -> list[tuple[str, int | None]]:
    """Each socket's address and owner. Other programs are searched only if it is not ours."""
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
    """For each of these sockets, the first of `pids` that has it open."""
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


def _is_of(pid: int | None, launch: str) -> bool:
    with suppress(OSError, psutil.Error):
        return pid is not None and psutil.Process(pid).environ().get(LAUNCH_VARIABLE) == launch
    return False


def _name(pid: int) -> str:
    with suppress(OSError, psutil.Error):
        return psutil.Process(pid).name()
    return "a program"


def _open_files(process: psutil.Process) -> Iterator[tuple[str, str]]:
    """Each file's name, and a path to it that also works for a file inside a container."""
    with suppress(OSError, psutil.Error):
        if os.path.isdir(f"/proc/{process.pid}/fd"):
            yield from _descriptors(process.pid)
        else:
            yield from ((file.path, file.path) for file in process.open_files())


def _descriptors(pid: int) -> Iterator[tuple[str, str]]:
    """What each one leads to, and its own path in /proc."""
    with suppress(OSError), os.scandir(f"/proc/{pid}/fd") as entries:
        for entry in entries:
            with suppress(OSError):
                yield os.readlink(entry.path), entry.path
