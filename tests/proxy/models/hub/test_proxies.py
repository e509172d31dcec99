import asyncio
from contextlib import closing, suppress

import pytest

from proxy.machine.downloads import DownloadError, client
from proxy.models.hub.client import Reference
from proxy.models.hub.pull import pull

CONTENT = bytes(range(256)) * 10_000


async def pulled(hub):
    hub.repositories["org/r"] = {"r-Q4_K_M.gguf": CONTENT}
    file = await asyncio.to_thread(pull, Reference("org/r", ""), lambda progress: None)
    return file.read_bytes()


async def listening(stack, handle):
    async def serve(reader, writer):
        with closing(writer), suppress(ConnectionError):
            await handle(reader, writer)

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    stack.callback(server.close)
    return f"127.0.0.1:{server.sockets[0].getsockname()[1]}"


async def copy(reader, writer):
    with closing(writer), suppress(ConnectionError):
        while data := await reader.read(2**16):
            writer.write(data)
            await writer.drain()


@pytest.mark.parametrize("scheme", ["socks5", "socks5h", "socks"])
async def test_a_pull_goes_through_a_socks_proxy(hub, stack, monkeypatch, scheme):
    ports = set()

    async def socks(reader, writer):
        assert await reader.readexactly(3) == b"\5\1\0"
        writer.write(b"\5\0")
        assert await reader.readexactly(8) == b"\5\1\0\1\x7f\0\0\1"
        port = int.from_bytes(await reader.readexactly(2))
        ports.add(port)
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(b"\5\0\0\1" + bytes(6))
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    monkeypatch.setenv("ALL_PROXY", f"{scheme}://{await listening(stack, socks)}/")
    assert await pulled(hub) == CONTENT
    assert len(ports) == 2


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("socks4://127.0.0.1:1", "ALL_PROXY names a socks4 proxy"),
        ("socks5://me:secret@127.0.0.1:port", "ALL_PROXY is no proxy's address"),
        ("socks5://127.0.0.1:99999", "ALL_PROXY is no proxy's address"),
        ("http://", "ALL_PROXY is no proxy's address"),
        ("socks5://me:secret@127.0.0.1:1", "through the proxy socks5://127.0.0.1:1"),
        ("127.0.0.1:1", "through the proxy http://127.0.0.1:1"),
    ],
)
async def test_a_proxy_that_cannot_work_is_named(hub, monkeypatch, setting, message):
    monkeypatch.setenv("ALL_PROXY", setting)
    with pytest.raises(DownloadError, match=message) as raised:
        await pulled(hub)
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize("greeting", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n"])
async def test_so_is_one_that_does_not_speak_socks(hub, stack, monkeypatch, greeting):
    async def stranger(reader, writer):
        writer.write(greeting)
        await reader.read()

    monkeypatch.setattr(client, "_TIMEOUT", 0.2)
    monkeypatch.setenv("ALL_PROXY", f"socks5://{await listening(stack, stranger)}")
    with pytest.raises(DownloadError, match="through the proxy"):
        await pulled(hub)


@pytest.mark.parametrize("exempt", ["[::1],fe80::/10, 127.0.0.1", "a,*", "http://127.0.0.1"])
async def test_a_proxy_that_is_not_needed_does_no_harm(hub, monkeypatch, exempt):
    monkeypatch.setenv("ALL_PROXY", "socks4://127.0.0.1:1")
    monkeypatch.setenv("NO_PROXY", exempt)
    assert await pulled(hub) == CONTENT
