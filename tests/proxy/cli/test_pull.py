import asyncio
import os
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import pytest
from huggingface_hub import HfApi, hf_hub_download, try_to_load_from_cache

from proxy.machine.downloads import DownloadError
from proxy.models.hub.client import Reference
from proxy.models.hub.pull import pull
from tests.support.hub import Hub
from tests.support.yard import SWAPYARD, swapyard, until

REPO, MIB = "org/Tiny-GGUF", 2**20


@pytest.fixture
async def hub(yard, home, monkeypatch):
    hub = await Hub().start(yard.stack, monkeypatch)
    hub.repositories[REPO] = {"tiny-Q4_K_M.gguf": home.content(tensor=MIB)}
    return hub


async def pulled(name):
    return await asyncio.to_thread(pull, Reference.parse(name), lambda progress: None)


def cached(home):
    return sorted(file.name for file in home.hub.glob("*/snapshots/**/*.gguf"))


async def test_the_hubs_own_library_accepts_the_mock_and_finds_what_was_pulled(hub, home, tmp_path):
    ((name, content),) = hub.repositories[REPO].items()
    listed = await asyncio.to_thread(lambda: list(HfApi(hub.url).list_repo_tree(REPO)))
    assert listed[-1].size == len(content)
    theirs = await asyncio.to_thread(
        hf_hub_download, REPO, name, endpoint=hub.url, cache_dir=tmp_path / "x"
    )

    result = await asyncio.to_thread(swapyard, "pull", f"hf.co/{REPO}")
    assert f"swapyard run {REPO}:Q4_K_M" in result.stdout
    assert result.stderr.count("100% of 4 MiB, ETA") == 1
    ours = try_to_load_from_cache(REPO, name, cache_dir=home.hub)
    assert Path(ours).read_bytes() == content
    assert Path(ours).relative_to(home.hub) == Path(theirs).relative_to(tmp_path / "x")
    assert sys.platform == "win32" or os.readlink(ours) == os.readlink(theirs)
    before = len(hub.downloads)
    await pulled(REPO)
    assert len(hub.downloads) == before


@pytest.mark.parametrize(
    ("tag", "files"),
    [
        ("", ["m-Q8_0.gguf", "mmproj-Q8_0.gguf"]),
        (":Q5_0", ["mmproj-Q8_0.gguf", "model.gguf"]),
        (":IQ4_XS", ["m-imatrix-IQ4_XS.gguf", "mmproj-Q8_0.gguf"]),
        (":f16", ["m-F16.gguf", "mmproj-F16.gguf"]),
        (
            ":Q4_K_XL",
            [
                "m-UD-Q4_K_XL-00001-of-00002.gguf",
                "m-UD-Q4_K_XL-00002-of-00002.gguf",
                "mmproj-Q8_0.gguf",
            ],
        ),
    ],
)
async def test_a_model_comes_with_its_parts_and_its_projector(hub, home, tag, files):
    names = [
        "imatrix-Q4_K_M",
        "m-BF16",
        "m-F16",
        "m-Q8_0",
        "mmproj-F16",
        "mmproj-Q8_0",
        "mtp-m-Q4_K_M",
    ]
    names += ["Q5_0/model", "m-imatrix-IQ4_XS"]
    names += [f"big/m-UD-Q4_K_XL-0000{n}-of-00002" for n in (1, 2)]
    hub.repositories[REPO] = {f"{name}.gguf": name.encode() for name in names}
    await pulled(REPO + tag)
    assert cached(home) == files


def forbid(monkeypatch, *links):
    def refuse(*_):
        raise PermissionError

    for link in links:
        monkeypatch.setattr(Path, link, refuse)


async def test_a_pull_that_is_killed_half_way_goes_on_from_there(hub, home):
    hub.stall_after = 2 * MIB
    with subprocess.Popen([SWAPYARD, "pull", REPO], stderr=subprocess.DEVNULL) as process:
        await until(lambda: any(f.stat().st_size > MIB for f in home.hub.glob("*/blobs/*")))
        process.kill()
    assert "its download is unfinished" in swapyard("ls").stdout
    assert cached(home) == []
    hub.stall_after = None
    hub.downloads.clear()
    assert (await pulled(REPO)).read_bytes() == hub.repositories[REPO]["tiny-Q4_K_M.gguf"]
    starts = [headers["Range"].removeprefix("bytes=").split("-")[0] for headers in hub.downloads]
    assert min(map(int, starts)) > MIB
    assert len(list(home.hub.glob("*/blobs/*"))) == 1


async def test_cut_connections_and_a_server_without_ranges_still_give_the_whole_file(hub, home):
    hub.cut_after, content = MIB // 3, hub.repositories[REPO]["tiny-Q4_K_M.gguf"]
    file = await pulled(REPO)
    assert (file.read_bytes(), hub.sent) == (content, len(content))
    for ignores_range, left in (True, content[:MIB]), (False, b"wrong"):
        hub.cut_after, hub.ignores_range, blob = None, ignores_range, file.resolve()
        blob.with_suffix(".swapyard.incomplete").write_bytes(left)
        blob.write_bytes(bytes(len(content)))
        assert (await pulled(REPO)).read_bytes() == content


async def test_a_corrupted_file_is_refused_and_removed(hub, home):
    hub.corrupt = True
    result = await asyncio.to_thread(swapyard, "pull", REPO)
    assert (result.returncode, "checksum is wrong" in result.stderr) == (1, True)
    assert [*cached(home), *home.hub.glob("*/blobs/*")] == []


async def test_a_gated_repository_needs_the_token_which_only_the_hub_sees(hub, monkeypatch):
    hub.gated.add(REPO)
    with pytest.raises(DownloadError, match=r"is gated: accept its terms at .* set HF_TOKEN"):
        await pulled(REPO)
    monkeypatch.setenv("HF_TOKEN", "hf_good\n")
    await pulled(REPO)
    assert {headers.get("Authorization") for headers in hub.downloads} == {None}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("org/nothing", "was not found"),
        (f"{REPO}:Q2_K", "has no Q2_K; it has Q4_K_M"),
        ("org/plain", "has no GGUF model"),
        ("org/torn", "lacks the part m-00002-of-00002.gguf"),
        ("llama3:8b", "Ollama's own library"),
        ("../x", "no name on Hugging Face"),
    ],
)
async def test_what_cannot_be_pulled_says_why(hub, name, message):
    hub.repositories |= {
        "org/plain": {"a.safetensors": b"x"},
        "org/torn": {"m-00001-of-00002.gguf": b"x"},
    }
    with pytest.raises(DownloadError, match=message):
        await pulled(name)


@pytest.mark.parametrize(
    "path", ["../../../x.gguf", "/tmp/x.gguf", "a/../../x.gguf", "..\\x.gguf", "C:x.gguf"]
)
async def test_a_name_from_the_hub_cannot_leave_the_cache(hub, home, path):
    hub.repositories[REPO] = {path: b"x"}
    with pytest.raises(DownloadError, match="not safe"):
        await pulled(REPO)
    assert not home.hub.exists()


async def test_nor_can_a_commit(hub, home):
    hub.commit = "../../x"
    with pytest.raises(DownloadError, match="commit"):
        await pulled(REPO)


async def test_the_free_space_is_checked_first(hub, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(MIB))
    with pytest.raises(
        DownloadError, match=r"not enough space: it needs 4 MiB, and .* has 1 MiB free"
    ):
        await pulled(REPO)
    assert hub.downloads == []


@pytest.mark.parametrize("forbidden", [[], ["symlink_to"]])
async def test_earlier_pulls_stay_in_sight_when_the_repository_moves_on(
    hub, home, monkeypatch, forbidden
):
    forbid(monkeypatch, *forbidden)
    await pulled(REPO)
    hub.commit = "b" * 40
    hub.repositories[REPO]["tiny-Q8_0.gguf"] = b"new"
    await asyncio.gather(pulled(f"{REPO}:Q8_0"), pulled(f"{REPO}:Q8_0"))
    assert try_to_load_from_cache(REPO, "tiny-Q4_K_M.gguf", cache_dir=home.hub)
    assert hub.sent == sum(map(len, hub.repositories[REPO].values()))


async def test_without_links_the_file_lies_in_its_snapshot(hub, home, monkeypatch):
    forbid(monkeypatch, "symlink_to", "hardlink_to")
    for _ in range(2):
        file = await pulled(REPO)
    assert (file.is_symlink(), hub.sent > MIB, file.stat().st_size) == (False, True, hub.sent)
