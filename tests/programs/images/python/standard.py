"""What every Python application here reports, from the standard library alone."""

import os
import random
import secrets
import ssl
import tempfile
import uuid

generator = random.Random()
tempfile.mktemp()  # makes the module's generator of names


def draw():
    return {
        "random.random": repr(random.random()),
        "random.Random": repr(generator.random()),
        # One name has only 41 bits.
        "tempfile.mktemp": tempfile.mktemp() + " " + tempfile.mktemp(),
        "uuid.uuid4": str(uuid.uuid4()),
        "secrets.token_hex": secrets.token_hex(16),
        "ssl.RAND_bytes": ssl.RAND_bytes(16).hex(),
    }


def read_secret():
    try:
        with open("/run/secrets/token", encoding="utf-8") as file:
            return file.read()
    except FileNotFoundError:
        return None


def facts():
    return {"pid": os.getpid(), "variable": os.environ.get("WORD"), "secret": read_secret()}
