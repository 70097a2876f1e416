"""Matrix multiplication with NumPy. Small whole numbers give the same bits on any CPU."""

# Packages: python3-numpy

import numpy


def run(seed: int) -> bytes:
    chance = numpy.random.default_rng(seed)
    size = chance.integers(150, 220)
    left, right = chance.integers(0, 10, (2, size, size)).astype(float)
    return bytes((left @ right).tobytes())
