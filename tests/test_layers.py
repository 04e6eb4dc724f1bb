"""Imports run one way, and the core knows nothing of I/O or clocks."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# A module may import from its own part and from the rows below its own.
LAYERS = [
    ["cli"],
    ["adapters", "metrics", "offline"],
    ["stream.__init__"],
    ["stream.client"],
    ["stream.sources"],
    ["stream.pipeline"],
    ["stream.formats", "stream.address", "stream.extras"],
    ["stream.engine"],
    ["stream.policies"],
    ["stream.paper"],
    ["stream.model"],
]
RANK = {part: rank for rank, row in enumerate(LAYERS) for part in row}
PURE = ("stream.engine", "stream.policies", "stream.paper", "stream.model")
IMPURE = {"anyio", "asyncio", "msgpack", "prometheus_client", "time", "datetime", "os", "socket"}
MODULES = sorted(
    path.relative_to(ROOT)
    for package in ("stream", "adapters", "metrics", "offline", "cli")
    for path in (ROOT / package).rglob("*.py")
)


def part_of(words):
    return ".".join([*words, "__init__"][:2]) if words[0] == "stream" else words[0]


def imports(path):
    package = ".".join(("duecache", *path.parts[:-1]))
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from [base] if node.module else (f"{base}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=str)
def test_imports(path):
    own = part_of(path.with_suffix("").parts)
    for name in imports(path):
        top, *words = name.split(".")
        if top == "duecache":
            assert part_of(words) == own or RANK[part_of(words)] > RANK[own], f"{path} imports {name}"
        elif own in PURE:
            assert top not in IMPURE, f"{path} imports {name}"
