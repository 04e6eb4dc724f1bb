"""Prints pip constraints that hold each dependency at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [group for name, group in project["optional-dependencies"].items() if name not in ("dev", "bench")]
for requirement in sorted({line for group in (project["dependencies"], *extras) for line in group}):
    match = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)(?:,[^;]*)?(;.*)?", requirement)
    if match is None:
        raise SystemExit(f"pyproject.toml: {requirement!r} names no lowest version")
    print(f"{match[1]}=={match[2]}{match[3] or ''}")
    if match[1] == "botocore":  # moto needs boto3, and pip would try hundreds to find the one that fits.
        print(f"boto3=={match[2]}")
