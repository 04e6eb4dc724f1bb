import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from support.uncompiled import ignore_binaries

STREAM = Path(__file__).parent.parent / "stream"

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--uncompiled", action="store_true", help="run the decisions from their source")


def pytest_configure(config):
    config.addinivalue_line("markers", "uncompiled: patches or traces the decisions, so needs their source")
    if config.getoption("uncompiled"):
        ignore_binaries()
        return
    declared = max(path.stat().st_mtime for path in STREAM.rglob("*.pxd"))
    for binary in STREAM.rglob("*.so"):
        source = binary.with_name(binary.name.partition(".")[0] + ".py")
        if not source.exists() or binary.stat().st_mtime < max(declared, source.stat().st_mtime):
            raise pytest.UsageError(f"{binary.name} is out of date: run `make build`, or pass --uncompiled")


def pytest_collection_modifyitems(config, items):
    """`make test` runs these in a second pass."""
    from duecache.stream.model import COMPILED

    if COMPILED:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("uncompiled")])
        items[:] = [item for item in items if not item.get_closest_marker("uncompiled")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI everything is installed, so a skip would hide a test."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
    return report
