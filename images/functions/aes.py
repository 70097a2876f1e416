"""AES in pure Python: encrypts a message, and decrypts it again."""

# Packages: python3-pyaes

import random

import pyaes


def run(seed: int) -> bytes:
    chance = random.Random(seed)
    key, message = chance.randbytes(16), chance.randbytes(chance.randrange(1000, 3000))
    secret: bytes = pyaes.AESModeOfOperationCTR(key).encrypt(message)
    if pyaes.AESModeOfOperationCTR(key).decrypt(secret) != message:
        raise ValueError("the message did not come back")
    return secret
