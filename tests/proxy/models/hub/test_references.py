import pytest

from proxy.machine.downloads import DownloadError
from proxy.models.hub.client import HubFile, Reference
from proxy.models.hub.pull import files_to_pull

PAGE = "https://huggingface.co/org/r"
USUAL = ["m-Q4_K_M.gguf"]
SPLIT = [f"big one/m-Q8_0-0000{number}-of-00002.gguf" for number in (1, 2)]
FILES = ["mmproj-F16.gguf", *USUAL, "m (é)+.gguf", "old/m-Q4_K_M.gguf", "x.gguf", "a/x.gguf"]


def chosen(address):
    reference = Reference.parse(address)
    assert reference.repository == "org/r"
    offered = [HubFile("file", path) for path in FILES + SPLIT]
    return [file.path for file in files_to_pull(reference, offered)]


@pytest.mark.parametrize(
    ("address", "files"),
    [
        (f"{PAGE}/", USUAL),
        (f"{PAGE}?library=llama-cpp-python#use", USUAL),
        ("HTTPS://www.HuggingFace.co/org/r/tree/main", USUAL),
        ("https://mirror.example:8443/hub/org/r:Q8_0", SPLIT),
        (f"{PAGE}/tree/main/big%20one", SPLIT),
        (f"{PAGE}/tree/main/old/", ["old/m-Q4_K_M.gguf"]),
        ("hf.co/org/r/blob/main/x.gguf", ["x.gguf"]),
        (f"{PAGE}/resolve/main/m%20(%C3%A9)%2B.gguf?download=true", ["m (é)+.gguf"]),
        (f"{PAGE}/blob/main/big%20one/m-Q8_0-00002-of-00002.gguf", SPLIT),
        (f"{PAGE}?show_file_info=big+one%2Fm-Q8_0-00002-of-00002.gguf", SPLIT),
        (f"{PAGE}/tree/main?show_file_info=a%2Fx.gguf", ["a/x.gguf"]),
    ],
)
def test_a_pasted_address_names_its_model(monkeypatch, address, files):
    monkeypatch.setenv("HF_ENDPOINT", "https://mirror.example:8443/hub/")
    assert chosen(address) == [*files, "mmproj-F16.gguf"]


@pytest.mark.parametrize(
    ("address", "message"),
    [
        (f"{PAGE}/blob/v2/x.gguf", "revision 'v2', and only main"),
        (f"{PAGE}/tree/refs%2Fpr%2F1?show_file_info=x.gguf", "revision 'refs/pr/1'"),
        (f"{PAGE}/tree/main/none", "no GGUF model in none/"),
        (f"{PAGE}/blob/main/%1b[2J.gguf", "no name on Hugging Face"),
        ("https://huggingface.co/datasets/org/r", "no name on Hugging Face"),
        ("https://elsewhere.example/org/r", "no name on Hugging Face"),
    ],
)
def test_an_address_that_cannot_be_pulled_says_why(address, message):
    with pytest.raises(DownloadError, match=message):
        chosen(address)
