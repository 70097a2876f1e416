"""An image thumbnail: decodes a JPEG, shrinks it, and encodes it as a PNG."""

# Packages: python3-pil

import io
import random

from PIL import Image, ImageDraw


def photograph(chance: random.Random) -> io.BytesIO:
    size = chance.randrange(640, 960), chance.randrange(480, 720)
    image, file = Image.new("RGB", size), io.BytesIO()
    for _ in range(40):
        x, y = chance.randrange(size[0]), chance.randrange(size[1])
        ImageDraw.Draw(image).ellipse((x, y, x + 150, y + 100), fill=tuple(chance.randbytes(3)))
    image.save(file, "JPEG")
    return file


def run(seed: int) -> bytes:
    image, file = Image.open(photograph(random.Random(seed))), io.BytesIO()
    image.thumbnail((128, 128))
    image.save(file, "PNG")
    return file.getvalue()
