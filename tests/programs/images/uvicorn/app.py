"""A Starlette application that uses cryptography. make-image describes the requests."""

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from starlette.applications import Starlette
from starlette.responses import JSONResponse, PlainTextResponse
from starlette.routing import Route

import standard


async def health(request):
    return PlainTextResponse("fine\n")


async def draw(request):
    # The wheel has an OpenSSL of its own, apart from the one behind the module ssl.
    key = X25519PrivateKey.generate().public_key().public_bytes_raw()
    return JSONResponse({**standard.draw(), "cryptography.X25519": key.hex()})


async def facts(request):
    return JSONResponse(standard.facts())


app = Starlette(routes=[Route("/health", health), Route("/random", draw), Route("/facts", facts)])
