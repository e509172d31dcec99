import signal
import socket
import ssl

import psutil
import pytest
import trustme
from aiohttp import web
from click.testing import CliRunner

from proxy.cli import demo_model, serve
from proxy.cli.options import parse_address
from proxy.config.writing import as_yaml
from tests.support.yard import posix_only, swapyard, until


def test_a_bad_config_gives_its_errors_and_no_traceback(tmp_path):
    (tmp_path / "config.yaml").write_text("models:\n  a:\n    ttl: five\n")
    result = swapyard(cwd=tmp_path)
    assert result.returncode == 1
    assert [line.split(": ")[0] for line in result.stderr.splitlines()] == [
        "config.yaml:2",
        "config.yaml:3",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "no config.yaml here"),
        (["serve", "--config", "gone.yaml"], "gone.yaml: cannot be read"),
        (["--models", "."], "holds no .gguf model"),
        (["--models", "gone"], "is not a folder"),
        (["--tls-key-file", __file__], "go together"),
        (["--tls-key-file", __file__, "--tls-cert-file", __file__], "no PEM certificate"),
        (["--ollama", "nowhere"], "--ollama: expected HOST:PORT"),
        (["--listen", "nowhere"], "expected HOST:PORT"),
    ],
)
def test_a_bad_command_line_says_why(tmp_path, home, arguments, message):
    result = swapyard(*arguments, cwd=tmp_path)
    assert result.returncode != 0
    assert message in result.stderr


def test_a_port_in_use_is_named(yard):
    yard.write("a")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = swapyard("--config", yard.config_file, "--listen", port)
    assert result.stderr.startswith(f"Error: cannot listen on 127.0.0.1:{port}: Address already")


@pytest.mark.parametrize(
    ("text", "address"),
    [
        (":80", (None, 80)),
        ("80", ("127.0.0.1", 80)),
        ("h:80", ("h", 80)),
        ("[::1]:80", ("::1", 80)),
    ],
)
def test_an_address_without_a_host_is_every_interface(text, address):
    assert parse_address(text) == address


def test_the_demo_refuses_a_download_with_the_wrong_hash(monkeypatch, tmp_path):
    def tampered(folder):
        (folder / "model").write_text("something else")
        return folder / "model"

    monkeypatch.setattr(demo_model, "_download", tampered)
    with pytest.raises(Exception, match="wrong SHA-256"):
        demo_model.fetch_model()
    assert not list(tmp_path.rglob("*.gguf"))


async def test_llama_swaps_flags_work_with_one_dash_and_serve_tls(yard):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(yard.folder / "cert")
    certificate.private_key_pem.write_to_path(yard.folder / "key")
    trusting = ssl.create_default_context()
    authority.configure_trust(trusting)
    yard.write("a")
    (yard.folder / "more").mkdir()
    await yard.launch(
        *(f"-config={yard.config_file}", "-config-dir", yard.folder / "more", "-watch-config"),
        *("-tls-cert-file", yard.folder / "cert", "-tls-key-file", yard.folder / "key"),
        *("-listen", "127.0.0.1:0"),
        verify=trusting,
    )
    assert yard.url.startswith("https://")
    (yard.folder / "more" / "b.yml").write_text(as_yaml({"models": {"b": yard.fake("b")}}))
    await until(lambda: "reloaded" in yard.output.read_text())
    assert (await yard.ask("b", stream=True, size=65536, chunks=50)).text.endswith("[DONE]\n\n")


def test_the_default_address_is_loopback_and_its_port_follows_tls(monkeypatch):
    seen = []
    monkeypatch.setattr(serve, "run_server", lambda *given, watch: seen.append((given[-1], watch)))
    monkeypatch.setattr(serve, "config_to_serve", lambda *_, **__: None)
    monkeypatch.setattr(serve, "_tls", lambda certificate, key: certificate)
    for flags in ([], ["--tls-cert-file", __file__, "-watch-config=true"]):
        CliRunner().invoke(serve.serve, ["--config", "c.yaml", *flags])
    assert [(listen.host, listen.port, watch) for listen, watch in seen] == [
        ("127.0.0.1", 8080, False),
        ("127.0.0.1", 8443, True),
    ]


def test_the_version_flag_takes_one_dash_or_two():
    assert swapyard("-version").stdout == swapyard("--version").stdout != ""


async def test_ray_is_not_imported_unless_it_is_configured(yard):
    yard.write("a")
    await yard.launch()
    await yard.echo("a")
    family = [psutil.Process(yard.process.pid), *psutil.Process(yard.process.pid).children()]
    assert not [m.path for process in family for m in process.memory_maps() if "/ray/" in m.path]


@posix_only
async def test_sighup_reloads(yard):
    yard.write("a")
    await yard.launch()
    yard.write("a", "b")
    yard.process.send_signal(signal.SIGHUP)
    await until(lambda: "reloaded" in yard.output.read_text())
    await yard.echo("b")


@pytest.mark.parametrize(("keys", "warns"), [([], True), (["k"], False)])
async def test_listening_beyond_loopback_without_keys_gets_a_warning(
    yard, monkeypatch, keys, warns
):
    await yard.start("a", apiKeys=keys)
    assert "beyond loopback" not in yard.log
    # The test itself stays on loopback.
    monkeypatch.setattr(web.ServerRunner, "addresses", [("0.0.0.0", 8080)])
    yard.app.reload_soon()
    await until(lambda: "reloaded" in yard.log)
    assert ("beyond loopback" in yard.log) == warns
