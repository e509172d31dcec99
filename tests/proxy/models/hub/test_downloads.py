import asyncio
import hashlib
import itertools
import random
import threading
import time
from concurrent.futures import CancelledError
from email.utils import formatdate

import httpx
import pytest

from proxy.machine.downloads import DownloadError, client, transfer
from proxy.machine.downloads.rate_limits import seconds_to_wait
from proxy.models.hub.client import Reference
from proxy.models.hub.pull import pull

REPO = "org/Tiny-GGUF"
MIB = 2**20
CONTENT = random.Random(0).randbytes(10 * MIB + 5)


@pytest.fixture(autouse=True)
def model(hub, monkeypatch):
    hub.repositories[REPO] = {"tiny-Q4_K_M.gguf": CONTENT}
    monkeypatch.setattr(transfer, "PAUSE", 0)


@pytest.fixture
def fast_clock(monkeypatch):
    ticks = itertools.count(step=20)
    monkeypatch.setattr(client, "monotonic", lambda: next(ticks))


async def pulled(report=lambda progress: None, name=REPO):
    file = await asyncio.to_thread(pull, Reference.parse(name), report)
    return file.read_bytes()


def resolves(hub):
    return sum("/resolve/" in path for path in hub.requests)


def partial_in(folder):
    blobs = folder / "hf/hub/models--org--Tiny-GGUF/blobs"
    blobs.mkdir(parents=True, exist_ok=True)
    return blobs / f"{hashlib.sha256(CONTENT).hexdigest()}.swapyard.incomplete"


async def test_four_connections_ask_for_bounded_ranges_at_an_address_resolved_once(hub):
    hub.longest_range = 2 * MIB
    hub.bytes_per_second = 20 * MIB
    stages = set()
    assert await pulled(lambda progress: stages.add(progress.doing)) == CONTENT
    assert (len(hub.connections), resolves(hub), hub.sent) == (4, 1, len(CONTENT))
    assert stages == {"fetching"}


async def test_a_renamed_repository_is_not_asked_for_each_piece_either(hub, monkeypatch):
    hub.renamed["org/Old"] = REPO
    hub.gated.add(REPO)
    monkeypatch.setenv("HF_TOKEN", "hf_good")
    assert await pulled(name="org/Old") == CONTENT
    assert resolves(hub) == 2


async def test_an_address_that_expires_is_renewed(hub):
    hub.signature_lasts = 4
    assert await pulled() == CONTENT
    assert hub.sent == len(CONTENT)
    assert 3 <= resolves(hub) < 11


async def test_storage_that_keeps_refusing_ends_the_download(hub):
    hub.longest_range = 1
    with pytest.raises(DownloadError, match="answered 400"):
        await pulled()


@pytest.mark.parametrize("left", [3 * MIB + 7, len(CONTENT)])
async def test_any_beginning_of_the_file_is_resumed(hub, tmp_path, left):
    partial_in(tmp_path).write_bytes(CONTENT[:left])
    assert await pulled() == CONTENT
    assert hub.sent == len(CONTENT) - left


@pytest.mark.parametrize("left", [0, 3 * MIB + 7])
async def test_a_server_that_ignores_ranges_is_asked_once(hub, tmp_path, left):
    hub.ignores_range = True
    partial_in(tmp_path).write_bytes(CONTENT[:left])
    assert await pulled() == CONTENT
    assert len(hub.downloads) == 1


@pytest.mark.parametrize("error", [CancelledError, KeyboardInterrupt])
async def test_a_report_ends_a_download_whose_connections_hang(hub, tmp_path, monkeypatch, error):
    monkeypatch.setattr(client, "_TIMEOUT", 3600)
    hub.stall_after = MIB + 9

    def report(progress):
        if progress.done == hub.stall_after and len(hub.downloads) == 5:
            raise error

    def threads_left():
        before = set(threading.enumerate())
        with pytest.raises(error):
            pull(Reference(REPO, ""), report)
        return set(threading.enumerate()) - before

    assert not await asyncio.to_thread(threads_left)
    assert partial_in(tmp_path).read_bytes() == CONTENT[: MIB + 9]


async def test_only_a_window_of_pieces_is_fetched_past_one_that_hangs(hub, monkeypatch):
    send = hub._send

    async def hang_at_first(request, response, data, start, end):
        if start == 0:
            await asyncio.Event().wait()
        await send(request, response, data, start, end)

    monkeypatch.setattr(hub, "_send", hang_at_first)
    reports = itertools.count()

    def report(progress):
        if hub.sent >= 5 * MIB and next(reports) > 5:
            raise DownloadError("enough")

    with pytest.raises(DownloadError, match="enough"):
        await pulled(report)
    assert hub.sent == 5 * MIB


async def test_a_stale_token_is_dropped_with_a_warning(hub, monkeypatch, caplog):
    monkeypatch.setenv("HF_TOKEN", "hf_stale")
    assert await pulled() == CONTENT
    assert caplog.text.count("refused your token") == 1
    hub.gated.add(REPO)
    with pytest.raises(DownloadError, match=r"is gated.*renew HF_TOKEN"):
        await pulled()


async def test_a_good_token_is_not_blamed_for_a_wrong_name(monkeypatch, caplog):
    monkeypatch.setenv("HF_TOKEN", "hf_good")
    with pytest.raises(DownloadError, match="org/none was not found"):
        await pulled(name="org/none")
    assert "refused your token" not in caplog.text


@pytest.mark.parametrize("part", ["/api/", "/resolve/", "/storage/"])
async def test_a_rate_limit_is_waited_out(hub, caplog, fast_clock, part):
    hub.limits[part] = [{"RateLimit": '"api";r=0;t=55'}]
    assert await pulled() == CONTENT
    assert caplog.text.count("waiting for 55 s") == 1


@pytest.mark.parametrize("part", ["/api/", "/resolve/", "/storage/"])
async def test_a_report_ends_the_wait_for_a_rate_limit(hub, part):
    hub.limits[part] = [{"Retry-After": "300"}] * 2

    def report(progress):
        if progress.doing == "waiting":
            raise DownloadError("enough")

    with pytest.raises(DownloadError, match="enough"):
        await pulled(report)
    assert len(hub.limits[part]) == 1


@pytest.mark.parametrize("waits", [[3600], [1] * 6])
async def test_waiting_has_an_end(hub, fast_clock, waits):
    hub.limits["/resolve/"] = [{"Retry-After": str(wait)} for wait in waits]
    with pytest.raises(DownloadError, match=f"too many requests.*try again in {waits[0]} s"):
        await pulled()


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"RateLimit": '"pages";r=9;t=200, "api"; r=0; t=55'}, 55),
        ({"Retry-After": "0"}, 1),
        ({"Retry-After": formatdate(1090, usegmt=True)}, 90),
        ({"Retry-After": "soon"}, 0),
        ({"Retry-After": "9" * 400}, 0),
    ],
)
def test_the_wait_is_read_from_either_header(monkeypatch, headers, seconds):
    monkeypatch.setattr(time, "time", lambda: 1000)
    assert seconds_to_wait(httpx.Response(429, headers=headers)) == seconds


@pytest.mark.parametrize("endpoint", ["127.0.0.1:1", "http://127.0.0.1:99999", "http://[::1"])
async def test_an_endpoint_that_is_no_address_is_named(monkeypatch, endpoint):
    monkeypatch.setenv("HF_ENDPOINT", endpoint)
    with pytest.raises(DownloadError, match="HF_ENDPOINT is no address"):
        await pulled()
