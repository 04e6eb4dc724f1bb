import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from duecache.stream.model import COMPILED

ROOT = Path(__file__).parent.parent
PACKAGES = [path.parent.name for path in ROOT.glob("*/__init__.py")]
NO_COMPILER = {"CC": "/nonexistent/cc", "DUECACHE_COMPILE": ""}
needs_binaries = pytest.mark.skipif(not COMPILED, reason="the checkout is not compiled: it needs gcc")


@pytest.fixture
def source(tmp_path):
    """A copy of the checkout, with no binaries."""
    source = tmp_path / "source"
    ignore = shutil.ignore_patterns("__pycache__", "*.so")
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=ignore)
    for name in ("pyproject.toml", "setup.py", "README.md", "__init__.py", "py.typed"):
        shutil.copy(ROOT / name, source)
    return source


@pytest.fixture
def built_before(source):
    """With the checkout's store of binaries, which saves compiling everything again."""
    shutil.copytree(ROOT / "build/cython", source / "build/cython", ignore=shutil.ignore_patterns("*.c"))
    return source


def python(*arguments, cwd, given=None, **environment):
    command, env = [sys.executable, *arguments], {**os.environ, **environment}
    return subprocess.run(command, input=given, env=env, cwd=cwd, capture_output=True, text=True)


def check_wheel(source, *flags, compiled, **environment):
    """The wheel holds every file, and runs outside the checkout."""
    place = source.parent
    paths = [path for package in PACKAGES for path in (source / package).rglob("*") if path.is_file()]
    files = {f"duecache/{path.relative_to(source)}" for path in paths}
    files |= {"duecache/__init__.py", "duecache/py.typed"}
    build = python("-m", "build", *flags, "--no-isolation", "-o", place, source, cwd=place, **environment)
    assert build.returncode == 0, build.stdout + build.stderr
    with zipfile.ZipFile(next(place.glob("*.whl"))) as wheel:
        names = {name for name in wheel.namelist() if ".dist-info/" not in name}
        wheel.extractall(place / "site")
    binaries = {name for name in names if name.endswith(".so")}
    declared = {name[:-4] for name in files if name.endswith(".pxd") and name[:-4] + ".py" in files}
    assert names - binaries == files
    assert {name.partition(".")[0] for name in binaries} == (declared if compiled else set())

    # -S leaves out the editable install's import hook, so only the wheel's copy can be found.
    path = os.pathsep.join([str(place / "site"), *(item for item in sys.path if item.endswith("-packages"))])
    command = ["-S", "-m", "duecache.cli"]
    replay = [*command, "replay", "-", "--capacity", "1", "--json"]
    run = python(*replay, given='{"key": "a"}\n', cwd=place, PYTHONPATH=path)
    assert '"loads":1,' in run.stdout, run.stderr
    version = python(*command, "--version", cwd=place, PYTHONPATH=path).stdout
    assert version.endswith("(compiled)\n" if compiled else "(uncompiled)\n")


def test_without_a_compiler_the_sdist_gives_a_wheel_that_runs_uncompiled(source):
    check_wheel(source, compiled=False, **NO_COMPILER)


@needs_binaries
def test_with_a_compiler_the_wheel_is_compiled(built_before):
    check_wheel(built_before, "--wheel", compiled=True)


@needs_binaries
def test_a_build_that_fails_leaves_no_binary_to_hide_the_edit(built_before):
    def build(**environment):
        run = python("setup.py", "build_ext", "--inplace", cwd=built_before, **environment)
        return run.returncode, any((built_before / "stream").rglob("*.so"))

    assert build() == (0, True)
    with (built_before / "stream/policies/lru.py").open("a") as module:
        module.write("\n\ndef edit():\n    return undeclared\n")
    assert build(DUECACHE_COMPILE="") == (0, False)
    assert build(DUECACHE_COMPILE="required") == (1, False)
