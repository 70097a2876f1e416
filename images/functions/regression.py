"""Logistic regression with NumPy: trains a classifier, and returns its rounded weights."""

# Packages: python3-numpy

import numpy

FEATURES, STEPS = 20, 8


def run(seed: int) -> bytes:
    chance = numpy.random.default_rng(seed)
    samples = chance.uniform(-1, 1, (chance.integers(1000, 2000), FEATURES))
    noise = chance.uniform(-1, 1, len(samples))
    labels = samples @ chance.uniform(-1, 1, FEATURES) + noise > 0
    weights = numpy.zeros(FEATURES)
    for _ in range(STEPS):  # of Newton's method
        odds = 1 / (1 + numpy.exp(-samples @ weights))
        curvature = samples.T * (odds * (1 - odds)) @ samples + numpy.eye(FEATURES)
        weights += numpy.linalg.solve(curvature, samples.T @ (labels - odds) - weights)
    return bytes(numpy.rint(weights * 1000).astype(int).tobytes())
