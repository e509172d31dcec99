"""The pool's time-outs, and the parser against whatever an engine may say."""

import asyncio
import socket
import ssl
from functools import partial
from unittest.mock import Mock

import pytest
import trustme
from hypothesis import example, given, settings
from hypothesis import strategies as st

from proxy.config.model_schema import Timeouts
from proxy.core.errors import Failure
from proxy.engines.relay import upstream
from proxy.engines.relay.connection import Connection
from proxy.engines.relay.messages import Collector, Outbound, RelayError, Unreachable, header_block
from proxy.engines.relay.upstream import Upstream
from proxy.gateway.embeddings.vectors import parse_vectors, send_joined
from tests.support.yard import linux_only

OK = b"HTTP/1.1 200 OK\r\n"
STATUS_LINES = [OK, *(b"HTTP/1.1 %03d X\r\n" % status for status in (0, 101, 204, 999))]
STATUS_LINES += [b"HTTP/1.1 100 Continue\r\n\r\n", b"HTTP/1.0 999 X\r\n"]
HEADERS = [b"Content-Length: %d\r\n" % length for length in (2, 0, -1)]
HEADERS += [b"Transfer-Encoding: chunked\r\n", b"Transfer-Encoding: gzip\r\n"]
HEADERS += [b"Upgrade: x\r\nConnection: upgrade\r\n", b"X: y\r\n", b"X:\r\n", b" folded\r\n"]
PIECES = [*STATUS_LINES, *HEADERS, b"\r\n", b"\n", b"ab", b"2\r\nab\r\n", b"0\r\n", b"\xff"]


async def exchange(pieces):
    connection, answer = Connection(lambda _: None), Collector()
    transport = Mock(**{"is_closing.return_value": False, "get_write_buffer_size.return_value": 0})
    connection.connection_made(transport)
    waiting = asyncio.create_task(connection.exchange(b"GET / HTTP/1.1\r\n\r\n", b"", answer, 0))
    await asyncio.sleep(0)
    for piece in pieces:
        if not transport.abort.called:
            connection.data_received(piece)
    connection.connection_lost(None)
    await asyncio.wait_for(waiting, 5)
    return answer


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=8), st.sampled_from([1, 7, 1000]))
@example([b"Transfer-Encoding: gzip\r\n", b"\r\n", b"ab"], 1000)
def test_any_reply_ends_in_a_consistent_answer_or_a_relay_error(pieces, step):
    for start in (b"", OK):
        data = start + b"".join(pieces)
        try:
            answer = asyncio.run(
                exchange([data[at : at + step] for at in range(0, len(data), step)])
            )
        except RelayError:
            continue
        assert 200 <= answer.head.status <= 999
        assert answer.head.length in (None, len(answer.body)) or answer.head.status == 204
        assert header_block(answer.head.headers).count(b"\n") == len(answer.head.headers) + 1


JSON_PIECES = [b'{"data":[', b"]", b"}", b",", b"{}", b"5"]
JSON_PIECES += [b'{"index":0}', b'{"index":1}', b'{"index":"x"}']
JSON_PIECES += [b',"usage":', b'{"prompt_tokens":3}', b'{"prompt_tokens":-1e9}', b"null"]


@given(st.lists(st.sampled_from(JSON_PIECES), max_size=8).map(b"".join))
@example(b'{"data":[{"index":1},{"index":0}],"usage":null}')
async def test_any_embedding_reply_gives_each_its_vector_or_a_502(body):
    try:
        pieces = parse_vectors(body, "m", 2).split([1, 1], [3, 4])
    except Failure as error:
        assert error.status == 502
    else:
        for piece in pieces:
            await send_joined([piece], answer := Collector())
            assert answer.body.count(b'"index":0') == 1


async def test_a_connection_that_idled_past_idle_conn_is_not_used_again(yard):
    await yard.start(models={"a": yard.fake("a", timeouts={"idleConn": "50ms"})})
    await yard.echo("a")
    await asyncio.sleep(0.1)
    await yard.echo("a", hang_up_if_reused=True)
    assert not yard.events("hung_up")


async def test_connecting_and_the_tls_handshake_have_their_time_outs():
    with socket.create_server(("127.0.0.1", 0), backlog=0) as never_accepts:
        address = f"127.0.0.1:{never_accepts.getsockname()[1]}"
        with pytest.raises(Unreachable, match="handshake"):
            await Upstream(f"https://{address}", Timeouts(tlsHandshake=0.1)).knock()
        with pytest.raises(Unreachable, match="timed out"):  # The first still fills the backlog.
            await Upstream(f"http://{address}", Timeouts(connect=0.1)).knock()


@linux_only
async def test_an_engine_elsewhere_may_speak_tls_and_gets_tcp_keepalive(monkeypatch):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    serving = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.2").configure_cert(serving)
    monkeypatch.setattr(upstream, "_tls_context", lambda: trusting)
    writers = []

    async def answer(reader, writer):
        writers.append(writer)
        await reader.readuntil(b"\r\n\r\n")
        writer.write(OK + b"Content-Length: 2\r\n\r\nab")

    async with await asyncio.start_server(answer, "127.0.0.2", 0, ssl=serving) as server:
        pool = Upstream(
            f"https://127.0.0.2:{server.sockets[0].getsockname()[1]}", Timeouts(keepalive=7)
        )
        assert (await pool.fetch(Outbound("GET", "/"))).body == b"ab"
        (connection,) = pool._connections
        assert (
            connection.transport.get_extra_info("socket").getsockopt(
                socket.IPPROTO_TCP, socket.TCP_KEEPINTVL
            )
            == 7
        )
        pool.close(RelayError())
        writers[0].close()


@linux_only
async def test_a_socket_that_has_connected_to_itself_is_refused_and_leaves_the_port_free(
    yard, monkeypatch
):
    loop, address = asyncio.get_running_loop(), ("127.0.0.1", yard.start_port)
    monkeypatch.setattr(
        loop, "create_connection", partial(loop.create_connection, local_addr=address)
    )
    engine = Upstream(f"http://127.0.0.1:{yard.start_port}", Timeouts())
    with pytest.raises(Unreachable, match="Connection refused"):
        await engine.fetch(Outbound("GET", "/health"))
    await asyncio.sleep(0.01)
    socket.create_server(address).close()
    assert engine.address is None
