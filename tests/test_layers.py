"""Imports run one way, the core knows nothing of I/O or clocks, and the pipeline has one door."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# A module may import from its own part and from the rows below its own.
LAYERS = [
    ["cli", "__init__"],
    ["values", "video"],
    ["adapters", "metrics", "offline"],
    ["adapters.origins"],
    ["adapters.settings", "adapters.tasks"],
    ["stream.__init__"],
    ["stream.sockets", "stream.logs.following"],
    ["stream.cluster"],
    ["stream.pipeline", "stream.logs"],
    ["stream.wire", "stream.address", "stream.extras", "stream.urls"],
    ["stream.engine"],
    ["stream.policies"],
    ["stream.paper"],
    ["stream.core"],
    ["stream.model"],
]
RANK = {part: rank for rank, row in enumerate(LAYERS) for part in row}
PURE = ("stream.engine", "stream.policies", "stream.paper", "stream.core", "stream.model")
IMPURE = {"anyio", "asyncio", "msgpack", "prometheus_client", "time", "datetime", "os", "socket"}
PACKAGES = [path.parent for path in ROOT.glob("*/__init__.py")]
PATHS = [ROOT / "__init__.py", *sorted(path for package in PACKAGES for path in package.rglob("*.py"))]
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PATHS}


def part_of(module):
    return max((part for part in RANK if f"{module}.".startswith(f"{part}.")), key=len)


def nodes(tree, at_run_time):
    yield tree
    only_for_types = isinstance(tree, ast.If) and ast.unparse(tree.test) == "TYPE_CHECKING"
    for child in tree.orelse if only_for_types and at_run_time else ast.iter_child_nodes(tree):
        yield from nodes(child, at_run_time)


def imports(module, at_run_time=False):
    """Our own modules by their names in MODULES, and others as they are written."""
    package = f"duecache.{module}".rpartition(".")[0]
    for node in nodes(ast.parse(MODULES[module].read_text()), at_run_time):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                ours = [f"{base}.{alias.name}", f"{base}.{alias.name}.__init__", base, f"{base}.__init__"]
                ours = [name.removeprefix("duecache.") for name in ours if name.startswith("duecache.")]
                yield next((name for name in ours if name in MODULES), base)


@pytest.mark.parametrize("module", MODULES)
def test_imports(module):
    own = part_of(module)
    for name in imports(module):
        if name in MODULES:
            assert part_of(name) == own or RANK[part_of(name)] > RANK[own], f"{module} imports {name}"
        elif own in PURE:
            assert name.partition(".")[0] not in IMPURE, f"{module} imports {name}"


def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(imports(module, at_run_time=True)) & MODULES.keys() for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)  # A circle raises, named.


def test_only_the_pipeline_names_its_scheduler_and_dispatcher():
    outside = {module: path for module, path in MODULES.items() if part_of(module) != "stream.pipeline"}
    assert [m for m, path in outside.items() if re.search("(?i)scheduler|dispatcher", path.read_text())] == []


def test_a_slot_is_changed_only_in_its_own_file():
    changes = [
        f"{module}: {ast.unparse(node)}"
        for module, path in MODULES.items()
        if part_of(module) == "stream.pipeline" and module != "stream.pipeline.slots"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and re.search(r"\bslot$|slots\[.*\]$", ast.unparse(node.value))
    ]
    assert changes == []
