import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGES = [path.parent.name for path in ROOT.glob("*/__init__.py")]


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", "__init__.py", "py.typed"):
        shutil.copy(ROOT / name, source)
    files = {f"duecache/{path.relative_to(source)}" for path in source.glob("*/**/*") if path.is_file()}
    files |= {"duecache/__init__.py", "duecache/py.typed"}
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True, cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == files
        wheel.extractall(tmp_path / "site")

    # -S leaves out the editable install's import hook, so only the wheel's copy can be found.
    path = [str(tmp_path / "site"), *(entry for entry in sys.path if entry.endswith("site-packages"))]
    run = subprocess.run(
        [sys.executable, "-S", "-m", "duecache.cli", "replay", "-", "--capacity", "1", "--json"],
        input='{"key": "a"}\n',
        env={**os.environ, "PYTHONPATH": os.pathsep.join(path)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert '"loads":1,' in run.stdout, run.stderr
