"""PageRank with igraph: ranks a graph that has grown by preferential attachment."""

# Packages: python3-igraph

import random

import igraph


def run(seed: int) -> bytes:
    random.seed(seed)  # igraph draws from this generator
    graph = igraph.Graph.Barabasi(random.randrange(1500, 3000), 5)
    return " ".join(f"{rank:.4f}" for rank in sorted(graph.pagerank())[-50:]).encode()
