"""A Flask application that uses NumPy. make-image describes the requests."""

import random
import sys

import flask
import numpy.random

import standard

app = flask.Flask(__name__)
generator = numpy.random.default_rng()
legacy = numpy.random.RandomState()
legacy.standard_normal()  # makes a pair, and keeps the second for the next call
seeded = [random.Random(42), numpy.random.default_rng(42)]
echoed = None


@app.get("/health")
def health():
    return "fine\n"


@app.get("/random")
def draw():
    return {
        **standard.draw(),
        "numpy.random.random": repr(numpy.random.random()),
        "numpy.random.default_rng": repr(generator.random()),
        "numpy.random.RandomState": repr(legacy.standard_normal()),
    }


@app.get("/facts")
def facts():
    return {
        **standard.facts(),
        "seeded": [each.random() for each in seeded],
        "customized": getattr(sys, "customized", False),
        "echoed": echoed,
    }


@app.post("/echo")
def echo():
    global echoed
    echoed = {"length": len(flask.request.get_data()), "content_type": flask.request.content_type}
    return echoed
