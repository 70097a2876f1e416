"""Reads the commands of the manual."""

import re

from harness import TOP

BLOCK = re.compile(r"(<!-- not run: .+ -->\n)? *```sh\n((?:.*\n)*?) *```")


def guides():
    """The pages in the README's table of guides."""
    table = (TOP / "README.md").read_text().partition("| Guides |")[2].partition("\n\n")[0]
    return re.findall(r"\((docs/.*?)\)", table)


def script_of(page):
    """Its blocks of commands, less those that say why they cannot be run."""
    blocks = BLOCK.findall((TOP / page).read_text())
    return "".join(commands for excuse, commands in blocks if not excuse)
