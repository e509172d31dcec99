"""A client's WebSocket, joined to an engine's."""

import asyncio
from contextlib import suppress
from typing import NamedTuple

import aiohttp
from aiohttp import WSCloseCode, WSMsgType, web
from yarl import URL

from proxy.config.model_schema import Timeouts
from proxy.core.errors import Failure
from proxy.core.tasks import cancel, wait_for_any
from proxy.engines.relay.messages import Outbound, Unanswered
from proxy.engines.relay.remote import as_text, client_session

_CLOSE_TIMEOUT = 2
Socket = web.WebSocketResponse | aiohttp.ClientWebSocketResponse


class Tunnel(NamedTuple):
    """Where to open an engine's WebSocket, and with which headers."""

    url: URL
    request: Outbound
    closed: asyncio.Event
    """This is set when the engine is about to stop."""


async def bridge(
    request: web.BaseRequest, tunnel: Tunnel, max_message: int, patience: float
) -> web.StreamResponse:
    """Pass messages between a client and an engine, until either side has closed.

    Raises `RelayError` if the engine cannot be joined.
    """
    offered = request.headers.get("Sec-WebSocket-Protocol", "").replace(",", " ").split()
    async with client_session(Timeouts()) as session:
        engine = await _connect(session, tunnel, offered, max_message)
        chosen = [engine.protocol] if engine.protocol else []
        client = web.WebSocketResponse(protocols=chosen, max_msg_size=max_message, compress=False)
        await client.prepare(request)
        pumps = [
            asyncio.create_task(_pump(client, engine, patience)),
            asyncio.create_task(_pump(engine, client, patience)),
            asyncio.create_task(_until_engine_stops(tunnel)),
        ]
        try:
            await wait_for_any(*pumps)
        finally:
            await cancel(*pumps)
        code, reason = next(pump.result() for pump in pumps if not pump.cancelled())
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await asyncio.gather(
                    *(side.close(code=code, message=reason.encode()) for side in (client, engine))
                )
    return client


async def _connect(
    session: aiohttp.ClientSession, tunnel: Tunnel, protocols: list[str], max_message: int
) -> aiohttp.ClientWebSocketResponse:
    """Open the engine's WebSocket, with the client's headers less those of its own handshake."""
    headers = as_text(
        (name, value)
        for name, value in tunnel.request.headers
        if not name.lower().startswith(b"sec-websocket")
    )
    if tunnel.request.host:
        headers.append(("Host", tunnel.request.host))
    try:
        return await session.ws_connect(
            tunnel.url, headers=headers, protocols=protocols, max_msg_size=max_message
        )
    except aiohttp.WSServerHandshakeError as refusal:
        status = refusal.status if refusal.status >= 400 else 502
        raise Failure(status, "engine_error", "the engine refused the WebSocket") from None
    except (aiohttp.ClientError, TimeoutError) as error:
        raise Unanswered(f"its WebSocket failed ({type(error).__name__})") from error


async def _until_engine_stops(tunnel: Tunnel) -> tuple[int, str]:
    """Wait until the engine is about to stop, and give the code and reason with which to close."""
    await tunnel.closed.wait()
    return WSCloseCode.GOING_AWAY, ""


async def _pump(source: Socket, target: Socket, patience: float) -> tuple[int, str]:
    """Copy messages one way until that ends, and give the code and reason with which to close."""
    with suppress(ConnectionError, TimeoutError):
        while (message := await source.receive()).type in (WSMsgType.TEXT, WSMsgType.BINARY):
            async with asyncio.timeout(patience or None):
                if message.type is WSMsgType.TEXT:
                    await target.send_str(message.data)
                else:
                    await target.send_bytes(message.data)
        if message.type is WSMsgType.CLOSE:
            return message.data or WSCloseCode.OK, message.extra or ""
    return WSCloseCode.GOING_AWAY, ""
