import subprocess
import sys

import pytest

from duecache.adapters import open_adapter
from duecache.stream.model import UsageError

WEB = "http://origin.invalid"


@pytest.mark.parametrize(
    ("url", "origin", "message"),
    [
        ("/var/cache", WEB, "is a URL such as"),
        ("s3://me:secret@bucket", WEB, "no adapter is installed for 's3'; there are dir://"),
        ("memory://", WEB, "takes no origin"),
        ("memory://x", None, "takes no host"),
        ("dir:///cache", None, "needs an origin"),
        ("dir://cache", WEB, "dir:///absolute/path"),
        ("dir://", WEB, "dir:///absolute/path"),
        ("dir:///cache?size=1", WEB, "no option 'size'"),
        ("dir:///cache#1", WEB, "%23"),
        ("dir:///cache", "ftp://me:secret@host", "starts with http://"),
        ("dir:///cache", "file://host/path", "file:///absolute/path"),
        ("redis://:secret@host/zero", WEB, "database number"),
        ("redis://:secret@host:port", WEB, "bad host or port"),
        ("redis://host?namespce=a", WEB, "no option 'namespce'; it has namespace"),
        ("redis://host?namespace=p{partition}", WEB, "letters, digits"),
        ("redis://host?prefix=duecache:", WEB, "cannot start with"),
        ("pagecache://", WEB, "--origin file:///path"),
        ("varnish://", None, "varnish://host:port"),
        ("varnish://host?host=a%0D%0Ab", None, "Host header"),
    ],
)
def test_a_wrong_setting_says_what_to_write(url, origin, message):
    with pytest.raises(UsageError) as failure:
        open_adapter(url, origin)
    assert message in str(failure.value)
    assert "secret" not in str(failure.value)


def test_nothing_is_touched_before_open(tmp_path):
    for url in (f"dir://{tmp_path}/cache", "redis://cache.invalid", "varnish://cache.invalid"):
        open_adapter(url, WEB)
    assert not list(tmp_path.iterdir())


def test_memory_imports_no_client_library():
    code = "import sys, duecache.adapters as a; a.open_adapter('memory://'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"aiohttp", "redis", "pytest"} & set(modules)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.delitem(sys.modules, "duecache.adapters.redis", raising=False)
    monkeypatch.setitem(sys.modules, "redis", None)
    with pytest.raises(UsageError, match=r'redis:// needs redis, .*pip install ".\[redis\]"'):
        open_adapter("redis://host", WEB)


def test_third_party_adapters_register_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "tape_adapter.py").write_text("def make(url, origin):\n    return ('tape', url, origin)\n")
    info = tmp_path / "tape-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: tape\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[duecache.adapters]\ntape = tape_adapter:make\ntorn = nowhere:make\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert open_adapter("tape://drive/0", WEB) == ("tape", "tape://drive/0", WEB)
    with pytest.raises(UsageError, match="cannot load nowhere:make for torn://"):
        open_adapter("torn://")
