import asyncio

import pytest
from huggingface_hub import HfApi

from proxy.machine.downloads import DownloadError
from proxy.models.fitting import Capacity
from proxy.models.hub.search import Offer, search
from tests.support.hub import Hollow

GB = 10**9
ROOMY = Capacity(24 * GB, 64 * GB)
LLAMA = {"architecture": "llama", "context_length": 8192}


def add(hub, name, files=None, **listing):
    files = files or {"m-Q4_K_M": 1}
    hub.repositories[name] = {f"{stem}.gguf": Hollow(gb * GB) for stem, gb in files.items()}
    hub.listings[name] = listing


async def offers(query, capacity=ROOMY, **options):
    return await asyncio.to_thread(search, query, capacity, **options)


async def found(query, **options):
    return [offer.repository for offer in await offers(query, **options)]


async def test_the_hubs_own_library_accepts_the_mocks_search(hub):
    for number in range(3):
        add(hub, f"org/Tiny-{number}", downloads=number, gguf=LLAMA)
    hub.repositories["org/Tiny"] = {"model.safetensors": b"x"}
    hub.listings["org/Tiny"] = {"downloads": 9}
    models = HfApi(hub.url).list_models(
        search="tiny", filter="gguf", sort="downloads", limit=2, expand=["downloads", "gguf"]
    )
    listed = [(m.id, m.downloads, m.gguf) for m in await asyncio.to_thread(list, models)]
    assert listed == [("org/Tiny-2", 2, LLAMA), ("org/Tiny-1", 1, LLAMA)]


async def test_a_quantisation_in_the_query_is_offered_where_there_is_one(hub):
    add(hub, "org/m-1b", {"m-Q4_K_M": 1, "m-Q8_0": 2}, downloads=1)
    add(hub, "other/m-1b")
    assert [offer.quantisation for offer in await offers("m:1b-q8_0")] == ["Q8_0", "Q4_K_M"]


async def test_the_most_downloaded_come_first_with_all_their_bytes(hub):
    parts = {"Q4_K_M/m-00001-of-00002": 3, "Q4_K_M/m-00002-of-00002": 2, "mmproj-F16": 1}
    add(hub, "org/m-rare", downloads=1)
    add(hub, "org/m-split", parts, downloads=9, gguf={"architecture": "clip"})
    add(hub, "org/m-plain", {"model": 2}, downloads=5)
    assert await offers("m", limit=2) == [
        Offer("org/m-split:Q4_K_M", "org/m-split", "Q4_K_M", 6 * GB, "yes", 9),
        Offer("org/m-plain:model.gguf", "org/m-plain", "", 2 * GB, "yes", 5),
    ]


@pytest.mark.parametrize(
    ("on_gpus", "in_ram", "quantisation", "fits"),
    [
        (80, 64, "Q4_K_M", "yes"),
        (0, 32, "Q4_K_M", "yes"),
        (22, 64, "IQ4_XS", "yes"),
        (20, 64, "Q3_K_M", "yes"),
        (13, 64, "Q4_K_M", "partly on the CPU"),
        (8, 12, "Q3_K_M", "partly on the CPU"),
        (0, 13, "IQ2_XS", "yes"),
        (4, 4, "IQ2_XS", "no"),
    ],
)
async def test_the_quantisation_suits_the_machine(hub, on_gpus, in_ram, quantisation, fits):
    sizes = {"BF16": 65, "Q8_0": 35, "Q4_K_M": 20, "IQ4_XS": 18, "Q3_K_M": 16, "IQ2_XS": 10}
    add(hub, "org/m", {f"m-{tag}": size for tag, size in sizes.items()})
    (offer,) = await offers("m", Capacity(on_gpus * GB, in_ram * GB))
    assert (offer.quantisation, offer.fits) == (quantisation, fits)


@pytest.mark.parametrize(
    ("files", "usual"),
    [
        ({"m-BF16": 8, "m-Q4_0": 2, "m-Q8_0": 4}, "Q4_0"),
        ({"m-F16": 8, "m-Q8_0": 4}, "Q8_0"),
        ({"m-mxfp4": 12}, "MXFP4"),
    ],
)
async def test_without_q4_k_m_its_like_is_usual(hub, files, usual):
    add(hub, "org/m", files)
    assert [offer.quantisation for offer in await offers("m")] == [usual]


@pytest.mark.parametrize(
    ("query", "names"),
    [
        ("llama3.2", ["Llama-3.2-3B-Instruct", "Llama-3.2-1B", "Llama-3.2-4x3B-13B"]),
        ("llama3.2:3b", ["Llama-3.2-3B-Instruct"]),
        ("Llama 3.2 1B", ["Llama-3.2-1B"]),
        ("llama3.2:3b-instruct-q4_K_M", ["Llama-3.2-3B-Instruct"]),
        ("qwen2.5-coder:7b", ["Qwen2.5-Coder-7B"]),
        ("gemma3:latest", ["gemma-3-4b-it"]),
        ("gpt-oss:20b", ["gpt-oss-20b"]),
        ("deepseek-r1:8b", ["DeepSeek-R1-Distill-Llama-8B"]),
        ("org/gpt-oss-120b-GGUF", ["gpt-oss-120b"]),
        ("a&limit=(\udcff", []),
    ],
)
async def test_ollamas_spelling_finds_the_hubs_names(hub, query, names):
    for name in (
        *("Llama-3.2-3B-Instruct", "Llama-3.2-1B", "Llama-3.2-4x3B-13B", "Llama-3.1-8B"),
        *("Qwen2.5-Coder-7B", "Qwen2.5-Coder-1.7B", "Qwen2.5-7B", "gemma-3-4b-it", "gemma-31b"),
        *("gpt-oss-20b", "gpt-oss-120b", "DeepSeek-R1-Distill-Llama-8B"),
    ):
        add(hub, f"org/{name}-GGUF")
    assert await found(query) == [f"org/{name}-GGUF" for name in names]


async def test_what_cannot_be_pulled_or_run_is_left_out(hub, caplog):
    add(hub, "org/m-broken")
    hub.broken.add("org/m-broken")
    add(hub, "org/m-draws", pipeline_tag="text-to-image")
    add(hub, "org/m-flux", gguf={"architecture": "flux"})
    add(hub, "org/m-projector", {"mmproj-F16": 1})
    add(hub, "org/m-torn", {"m-Q4_K_M-00001-of-00002": 1})
    add(hub, "org/m-odd-header", gguf={"architecture": 7})
    add(hub, "org/m-odd-file", {"$(m)\x1b": 1})
    for name in "org/m\x1b[2J", "org/m?x", "org/m:Q8_0", "../m":
        add(hub, name)
    add(hub, "org/m-good", gguf=LLAMA)
    assert await found("m") == ["org/m-good"]
    assert "org/m-broken is left out" in caplog.text


async def test_a_hub_that_fails_throughout_is_an_error_and_is_soon_left_alone(hub):
    for number in range(9):
        add(hub, f"org/m{number}")
    hub.broken.update(hub.repositories)
    with pytest.raises(DownloadError, match="answered 500"):
        await found("m")
    assert sum("/tree/" in path for path in hub.requests) == 3


async def test_a_long_rate_limit_ends_the_search_with_what_it_has(hub):
    for number in range(3):
        add(hub, f"org/m{number}")
    hub.limits["/m1/"] = [{"RateLimit": '"api";r=0;t=200'}]
    assert await found("m") == ["org/m0"]
