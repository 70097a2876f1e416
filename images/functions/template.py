"""HTML templating: renders a table with Jinja."""

# Packages: python3-jinja2

import random

import jinja2

PAGE = jinja2.Environment(autoescape=True).from_string(
    """<!DOCTYPE html><title>{{ title | title }}</title><table>
{% for row in rows | sort(attribute="price") %}<tr class="{{ loop.cycle('odd', 'even') }}">
<td>{{ row.name | truncate(24) }}<td>{{ "%.2f" | format(row.price) }}
<td>{% for tag in row.tags %}<b>{{ tag }}</b>{% else %}none{% endfor %}
{% endfor %}</table>"""
)


def run(seed: int) -> bytes:
    chance = random.Random(seed)
    rows = [
        {
            "name": f"<item> {chance.getrandbits(80):x}",
            "price": chance.uniform(1, 500),
            "tags": chance.sample(["new", "R&D", "sale", "rare"], chance.randrange(4)),
        }
        for _ in range(chance.randrange(150, 300))
    ]
    return str(PAGE.render(title=f"catalogue {seed}", rows=rows)).encode()
