import pytest

from proxy.engines.llama_cpp.setup.archives import BadArchive, unpack
from proxy.engines.llama_cpp.setup.choosing import Host
from proxy.engines.llama_cpp.setup.releases import Flavour
from tests.support.releases import tarball, zipped
from tests.support.yard import posix_only

ENDINGS = [
    *("macos-arm64.tar.gz", "macos-x64.tar.gz", "ubuntu-x64.tar.gz", "ubuntu-arm64.tar.gz"),
    *("ubuntu-vulkan-x64.tar.gz", "ubuntu-rocm-10.0-x64.tar.gz", "ubuntu-sycl-fp16-x64.tar.gz"),
    *(
        "ubuntu-cuda-12.8-x64.tar.gz",
        "ubuntu-cuda-13.4-x64.tar.gz",
        "ubuntu-cuda-13.4-arm64.tar.gz",
    ),
    *("win-cpu-x64.zip", "win-vulkan-x64.zip", "win-cuda-12.4-x64.zip", "win-cuda-13.4-x64.zip"),
]
WHOLE = tarball({"a": bytes(range(256)) * 999})
OFFERED = [Flavour.of(f"llama-b1-bin-{ending}") for ending in ENDINGS]


@pytest.mark.parametrize(
    ("host", "expected"),
    [
        (Host("ubuntu", "x64", ["nvidia"], 590.44, [8.9], (13, 1)), "cuda 13.4, vulkan, cpu"),
        (Host("ubuntu", "x64", ["nvidia"], 570.1, [8.9]), "cuda 12.8, vulkan, cpu"),
        (Host("ubuntu", "x64", ["nvidia"], 580.1, [6.1], (13, 0)), "cuda 12.8, vulkan, cpu"),
        (Host("ubuntu", "x64", ["nvidia"], 535.1, [8.6], (12, 2)), "cuda 12.8, vulkan, cpu"),
        (Host("ubuntu", "x64", ["nvidia"], 580.1, [7.5], (13, 0)), "cuda 12.8, vulkan, cpu"),
        (Host("ubuntu", "x64", ["nvidia"], 580.1, [8.6, 9.0], (13, 0)), "cuda 12.8, vulkan, cpu"),
        (Host("ubuntu", "x64", ["nvidia"], 580.1, [8.0]), "cuda 12.8, vulkan, cpu"),
        (Host("ubuntu", "x64", ["nvidia"], 620.1, [8.0], (13, 4)), "cuda 13.4, vulkan, cpu"),
        (Host("win", "x64", ["nvidia"]), "cuda 12.4, vulkan, cpu"),
        (Host("ubuntu", "x64", ["amd"]), "rocm 10.0, vulkan, cpu"),
        (Host("win", "x64"), "vulkan, cpu"),
        (Host("macos", "arm64", ["apple"]), "metal"),
        (Host("macos", "x64"), "cpu"),
    ],
)
def test_the_builds_are_tried_from_the_best_that_the_driver_can_run(host, expected):
    assert ", ".join(str(host.choose(backend, OFFERED)) for backend in host.backends) == expected


@pytest.mark.parametrize(
    ("host", "why"),
    [
        (Host("ubuntu", "x64", ["nvidia"], 470.2, [8.6]), "needs driver 525"),
        (Host("ubuntu", "arm64", ["nvidia"], 580.1, [7.2]), "compute capability 7.5"),
        (Host("ubuntu", "x64", ["nvidia"], 550.1, [6.1], (12, 4)), "for CUDA 12.8 .* for 12.4"),
        (Host("FreeBSD", "x64", ["nvidia"]), "no such build for FreeBSD x64"),
    ],
)
def test_a_build_that_cannot_run_is_not_fetched(host, why):
    with pytest.raises(LookupError, match=why):
        host.choose("cuda", OFFERED)


def test_cudas_libraries_for_windows_belong_to_their_build_though_they_have_no_tag():
    assert Flavour.of("cudart-llama-bin-win-cuda-12.4-x64.zip") in OFFERED


@pytest.mark.parametrize(
    "archive",
    [
        tarball({"../../out": "x"}),
        tarball({"/out": "x"}),
        tarball({"up": ("link", ".."), "up/up/out": "x"}),
        tarball({"up": ("link", "/"), "up/out": "x"}),
        tarball({"a": ("link", "b/../../..")}),
        zipped({"../out": "x"}),
        zipped({"..\\out": "x"}),
        zipped({"C:out": "x"}),
        zipped({".. /out": "x"}),
    ],
    ids=range(9),
)
def test_no_entry_leaves_its_folder(archive, tmp_path):
    (tmp_path / "archive").write_bytes(archive)
    with pytest.raises(BadArchive, match="could lead out"):
        unpack(tmp_path / "archive", tmp_path / "unpacked")
    assert list(tmp_path.rglob("out")) == []


@posix_only
def test_a_librarys_links_are_kept(tmp_path):
    links = {"a.so": ("link", "a.so.0"), "a.so.0": ("link", "a.so.0.1"), "a.so.0.1": "code"}
    (tmp_path / "archive").write_bytes(tarball(links))
    unpack(tmp_path / "archive", tmp_path / "unpacked")
    assert (tmp_path / "unpacked/llama-b1/a.so").read_text() == "code"


@pytest.mark.parametrize(
    "archive",
    [
        b"",
        b"<html>",
        WHOLE[:-400],
        WHOLE[:-8] + bytes(4) + WHOLE[-4:],
        tarball({"a": "", "a/b": ""}),
    ],
    ids=["empty", "a page", "cut short", "a wrong sum", "a name twice"],
)
def test_what_is_no_whole_archive_is_refused(archive, tmp_path):
    (tmp_path / "archive").write_bytes(archive)
    with pytest.raises(BadArchive, match=r"neither a zip|damaged|same name"):
        unpack(tmp_path / "archive", tmp_path / "unpacked")
