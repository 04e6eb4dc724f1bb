"""Every Python example in the manual runs, and every link leads somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.servers import DUECACHE, free_port, running

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(code, output, id=f"{page.name}-{number}")
    for page in PAGES
    for number, (code, output) in enumerate(
        re.findall(r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", page.read_text(), re.M | re.S), 1
    )
]


@pytest.fixture(scope="module")
def port():
    """Stands in for the server at the default address, which the client's examples connect to."""
    port = free_port()
    with running([*DUECACHE, "serve", "--capacity", "100", "--listen", f"tcp://127.0.0.1:{port}"], port):
        yield port


@pytest.mark.parametrize(("code", "output"), EXAMPLES)
def test_example(code, output, port, tmp_path):
    (tmp_path / "example.py").write_text(code.replace("127.0.0.1:7070", f"127.0.0.1:{port}"))
    run = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert not output or run.stdout == output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), f"{page.name} links to {file}"
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, f"{page.name} links to {file}#{anchor}"
