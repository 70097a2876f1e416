"""JSON: writes a list of orders out, reads it back, and sums it up."""

import json
import random
from collections import Counter

WORDS = "lamp desk vase rug chair shelf clock mirror".split()


def run(seed: int) -> bytes:
    chance = random.Random(seed)
    orders = [
        {
            "id": number,
            "paid": chance.random() < 0.8,
            "items": [
                {"name": chance.choice(WORDS), "cents": chance.randrange(100, 9999)}
                for _ in range(chance.randrange(1, 5))
            ],
        }
        for number in range(chance.randrange(300, 600))
    ]
    totals: Counter[str] = Counter()
    for order in json.loads(json.dumps(orders)):
        for item in order["items"] if order["paid"] else []:
            totals[item["name"]] += item["cents"]
    return json.dumps({"orders": orders, "totals": totals}, sort_keys=True).encode()
