"""A Starlette application that uses cryptography. make-image describes the requests."""

import asyncio

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from starlette.applications import Starlette
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, StreamingResponse
from starlette.routing import Route, WebSocketRoute

import standard

# It says what a browser has seen, in a request for /seen.
PAGE = """<script type="module">
const draws = await Promise.all([1, 2, 3, 4].map(async () => (await fetch("/random")).text()));
const event = await new Promise(done => {
    const source = new EventSource("/events");
    source.onmessage = message => { source.close(); done(message.data); };
});
const counts = await new Promise(done => {
    const socket = new WebSocket(`ws://${location.host}/count`), got = [];
    socket.onopen = () => ["a", "b"].forEach(text => socket.send(text));
    socket.onmessage = message => got.push(message.data) == 2 && (socket.close(), done(got));
});
fetch(`/seen?${new Set(draws).size},${event},${counts}`);
</script>"""


async def health(request):
    return PlainTextResponse("fine\n")


async def draw(request):
    # The wheel has an OpenSSL of its own, apart from the one behind the module ssl.
    key = X25519PrivateKey.generate().public_key().public_bytes_raw()
    return JSONResponse({**standard.draw(), "cryptography.X25519": key.hex()})


async def facts(request):
    return JSONResponse(standard.facts())


async def page(request):
    return HTMLResponse(PAGE)


async def events(request):
    async def stream():
        while True:
            yield "data: tick\n\n"
            await asyncio.sleep(1)

    return StreamingResponse(stream(), media_type="text/event-stream")


async def count(socket):
    await socket.accept()
    number = 0
    async for text in socket.iter_text():
        number += 1
        await socket.send_text(f"{text}{number}")


paths = {"/health": health, "/random": draw, "/facts": facts, "/": page, "/events": events}
routes = [Route(path, answer) for path, answer in paths.items()]
app = Starlette(routes=[*routes, WebSocketRoute("/count", count)])
