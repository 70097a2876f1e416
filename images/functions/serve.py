"""Usage: serve.py FUNCTION [--answers]

Serves one function over HTTP. GET /run?seed=N makes an input from the seed, and returns a digest of
the result. That must be what the function gave on the host, as its image was made with --answers.
"""

import hashlib
import importlib
import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

SEEDS = 100
ANSWERS = Path(__file__).with_name("answers.json")

function = importlib.import_module(sys.argv[1])
expected: dict[str, str] = {}


def answer(seed: int) -> str:
    return hashlib.md5(function.run(seed)).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        url = urlsplit(self.path)
        seed = parse_qs(url.query).get("seed", ["0"])[0]
        if url.path not in ("/run", "/health") or seed not in expected:
            self.reply(404, {"error": f"ask for /run?seed=N, with N below {SEEDS}"})
        elif (digest := answer(int(seed))) != expected[seed]:
            self.reply(500, {"error": f"got {digest}, and not {expected[seed]}"})
        else:
            self.reply(200, {"function": sys.argv[1], "seed": seed, "digest": digest})

    def reply(self, status: int, body: dict[str, str]) -> None:
        data = json.dumps(body).encode() + b"\n"
        self.send_response_only(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)


if "--answers" in sys.argv:
    ANSWERS.write_text(json.dumps({seed: answer(seed) for seed in range(SEEDS)}))
else:
    expected = json.loads(ANSWERS.read_text())
    HTTPServer(("", 8080), Handler).serve_forever()
