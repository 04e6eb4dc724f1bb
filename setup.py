"""The checkout is the package `duecache`, which setuptools cannot discover by itself."""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

PARTS = [path.parent for path in Path().glob("*/__init__.py")]
FOLDERS = [Path(), *sorted(path.parent for part in PARTS for path in part.rglob("__init__.py"))]


class BuildPy(build_py):
    def find_package_modules(self, package: str, package_dir: str) -> list[tuple[str, str, str]]:
        found = super().find_package_modules(package, package_dir)
        return [module for module in found if module[:2] != ("duecache", "setup")]


setup(
    package_dir={"duecache": "."},
    packages=[".".join(("duecache", *folder.parts)) for folder in FOLDERS],
    cmdclass={"build_py": BuildPy},
)
