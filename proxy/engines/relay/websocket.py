"""A client's WebSocket, joined to an engine's."""

import asyncio
from contextlib import suppress
from typing import NamedTuple

import aiohttp
from aiohttp import WSCloseCode, WSMsgType, web
from yarl import URL

from proxy.config.model_schema import Timeouts
from proxy.core.errors import Failure
from proxy.core.tasks import cancel, first_of
from proxy.engines.relay.messages import Outbound, Unanswered
from proxy.engines.relay.remote import as_text, client_session

_CLOSE_TIMEOUT = 2
Socket = web.WebSocketResponse | aiohttp.ClientWebSocketResponse


class Tunnel(NamedTuple):
    url: URL
    request: Outbound
    closed: asyncio.Event
    """Set when the engine is about to stop."""


async def bridge(
    request: web.BaseRequest, tunnel: Tunnel, max_message: int, patience: float
) -> web.StreamResponse:
    """Returns when either side has closed. Raises `RelayError` if the engine cannot be joined."""
    headers = [h for h in tunnel.request.headers if not h[0].lower().startswith(b"sec-websocket")]
    host = [("Host", tunnel.request.host)] if tunnel.request.host else []
    offered = request.headers.get("Sec-WebSocket-Protocol", "").replace(",", " ").split()
    async with client_session(Timeouts()) as session:
        try:
            engine = await session.ws_connect(
                tunnel.url,
                headers=as_text(headers) + host,
                protocols=offered,
                max_msg_size=max_message,
            )
        except aiohttp.WSServerHandshakeError as refusal:
            status = refusal.status if refusal.status >= 400 else 502
            raise Failure(status, "engine_error", "the engine refused the WebSocket") from None
        except (aiohttp.ClientError, TimeoutError) as error:
            raise Unanswered(f"its WebSocket failed ({type(error).__name__})") from error
        chosen = [engine.protocol] if engine.protocol else []
        client = web.WebSocketResponse(protocols=chosen, max_msg_size=max_message, compress=False)
        await client.prepare(request)
        pumps = [
            asyncio.create_task(_pump(client, engine, patience)),
            asyncio.create_task(_pump(engine, client, patience)),
            asyncio.create_task(tunnel.closed.wait()),
        ]
        try:
            await first_of(*pumps)
        finally:
            await cancel(*pumps)
        ended = next(pump.result() for pump in pumps if not pump.cancelled())
        code, reason = ended if isinstance(ended, tuple) else (WSCloseCode.GOING_AWAY, "")
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await asyncio.gather(
                    *(side.close(code=code, message=reason.encode()) for side in (client, engine))
                )
    return client


async def _pump(source: Socket, target: Socket, patience: float) -> tuple[int, str]:
    """Returns the code and reason with which to close."""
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
