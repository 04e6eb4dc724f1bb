"""The checkout is the package `duecache`, which setuptools cannot discover by itself.

Each module with a .pxd file beside it is also compiled, by Cython. They share their classes, so if one
cannot be compiled none is, and the package runs from its source. With DUECACHE_COMPILE=required that is an
error, and with DUECACHE_COMPILE=no it is not tried. build/cython keeps each binary by a digest of its inputs.
"""

import hashlib
import os
import shutil
import sys
import sysconfig
from pathlib import Path
from threading import Lock

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py
from setuptools.errors import CompileError

PARTS = [path.parent for path in Path().glob("*/__init__.py")]
FOLDERS = [Path(), *sorted(path.parent for part in PARTS for path in part.rglob("__init__.py"))]
DECLARATIONS = sorted(Path("stream").rglob("*.pxd"))
SOURCES = [source for path in DECLARATIONS if (source := path.with_suffix(".py")).exists()]
WORK = Path("build", "cython")

DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,  # The annotations are mypy's. The C types are in the .pxd files.
    "emit_code_comments": False,
    "infer_types": True,
    "auto_pickle": False,  # The classes see to that themselves, in one form for both kinds of install.
    "nonecheck": True,  # With the bounds checks, which are on anyway: a fault raises, and does not crash.
    "trashcan": True,  # Freeing a long chain of objects must not overflow the stack.
}
# Only the modules whose functions users see keep their signatures, since that takes time to compile.
PUBLIC = {"model", "controller", "ledger"}
# A fused multiply-add rounds differently from Python, and would lead to other decisions.
FLAGS = (
    []
    if sys.platform == "win32"
    else ["-O2", "-g0", "-fno-plt", "-ffp-contract=off", *os.getenv("CFLAGS", "").split()]
)
MACROS = [("CYTHON_VECTORCALL_TPNEW", "0")]  # That detour slows `__new__`, by which the hot objects are made.


class BuildPy(build_py):
    def find_package_modules(self, package: str, package_dir: str) -> list[tuple[str, str, str]]:
        found = super().find_package_modules(package, package_dir)
        return [module for module in found if module[:2] != ("duecache", "setup")]


class BuildExt(build_ext):
    translating = Lock()  # Cython runs in one thread at a time, and the C compiler in all.

    def run(self) -> None:
        remove_binaries(self.build_lib)
        if self.inplace:
            remove_binaries("stream")
        wish, inplace = os.environ.get("DUECACHE_COMPILE"), self.inplace
        if wish == "no":
            return
        self.parallel = self.parallel or min(8, os.cpu_count() or 1)
        try:
            super().run()
        except Exception as error:
            remove_binaries(self.build_lib)
            self.inplace = inplace
            if wish == "required":
                raise
            self.warn(f"duecache will run uncompiled, and several times slower: {error}")

    def build_extensions(self) -> None:
        shutil.rmtree(WORK / "duecache", ignore_errors=True)
        for path in [*DECLARATIONS, *(folder / "__init__.py" for folder in FOLDERS)]:
            copy(path, WORK / "duecache" / path)  # Cython finds a package by its folder's name.
        probe = WORK / "probe.c"
        probe.write_text("#include <Python.h>\n")
        self.compiler.compile([str(probe)], output_dir=self.build_temp, include_dirs=self.include_dirs)
        super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        source, binary = Path(extension.sources[0]), Path(self.get_ext_fullpath(extension.name))
        kept = WORK / extension.name / digest(source)
        if kept.exists():
            copy(kept, binary)
            return
        shutil.rmtree(kept.parent, ignore_errors=True)
        kept.parent.mkdir()
        c_file = str(kept.parent / "module.c")
        with self.translating:
            translate(source, extension.name, c_file)
        extension.sources, extension.extra_compile_args, extension.define_macros = [c_file], FLAGS, MACROS
        super().build_extension(extension)
        copy(binary, kept.with_suffix(".part")).replace(kept)

    def copy_extensions_to_source(self) -> None:
        for extension in self.extensions:
            name = Path(self.get_ext_filename(extension.name))
            copy(Path(self.build_lib, name), name.relative_to("duecache"))


def translate(source: Path, name: str, c_file: str) -> None:
    from Cython.Compiler import Main, Options

    Options.get_directive_defaults().update(DIRECTIVES, binding=source.stem in PUBLIC)
    Options.get_directive_defaults()["freelist"] = 64 if source.stem == "model" else 0  # for commands
    options = Main.CompilationOptions(language_level=3, include_path=[str(WORK)], output_file=c_file)
    if Main.compile_single(str(source), options, name).num_errors:
        raise CompileError(f"Cython cannot translate {source}")


def digest(source: Path) -> str:
    """Of all that a module's binary depends on."""
    from Cython import __version__

    tools = __version__, sys.version, sysconfig.get_platform(), os.getenv("CC"), os.getenv("CFLAGS")
    files = [path.read_bytes() for path in (source, Path("setup.py"), *DECLARATIONS)]
    return hashlib.sha256(repr((tools, files)).encode()).hexdigest()


def copy(source: Path, target: Path) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    return shutil.copyfile(source, target)


def remove_binaries(folder: str) -> None:
    for path in list(Path(folder).rglob("*")):
        if path.suffix in (".so", ".pyd"):
            path.unlink()


setup(
    package_dir={"duecache": "."},
    packages=[".".join(("duecache", *folder.parts)) for folder in FOLDERS],
    ext_modules=[
        Extension(".".join(("duecache", *path.with_suffix("").parts)), [path.as_posix()])
        for path in sorted(SOURCES, key=lambda path: -path.stat().st_size)
    ],
    cmdclass={"build_py": BuildPy, "build_ext": BuildExt},
)
