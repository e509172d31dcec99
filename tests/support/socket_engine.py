"""An engine with a WebSocket that echoes. Usage: socket_engine.py PORT"""

import sys

from aiohttp import WSMsgType, web


async def answer(request):
    socket = web.WebSocketResponse(protocols=["chosen"], max_msg_size=0)
    if not socket.can_prepare(request):
        return web.json_response({"target": request.path_qs})
    if request.path == "/refuse":
        return web.Response(status=403)
    await socket.prepare(request)
    await socket.send_json({"target": request.path_qs, "headers": dict(request.headers)})
    async for message in socket:
        if message.data == "bye":
            await socket.close(code=4000, message=b"as asked")
        elif message.type is WSMsgType.TEXT:
            await socket.send_str(message.data)
        else:
            await socket.send_bytes(message.data)
    return socket


app = web.Application()
app.router.add_route("*", "/{path:.*}", answer)
web.run_app(app, host="127.0.0.1", port=int(sys.argv[1]), print=None, shutdown_timeout=0.1)
