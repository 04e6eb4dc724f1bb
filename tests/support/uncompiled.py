"""Running the decisions from their source, in a checkout that has binaries too."""

import sys
from importlib.machinery import SOURCE_SUFFIXES, FileFinder, SourceFileLoader


class SourceFinder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name.startswith("duecache.stream."):
            return FileFinder(path[0], (SourceFileLoader, SOURCE_SUFFIXES)).find_spec(name)
        return None


def ignore_binaries():
    """For this process. It must not have imported any of the library yet."""
    if "duecache.stream.model" in sys.modules:
        raise RuntimeError("it is too late to ignore the binaries")
    sys.meta_path.insert(0, SourceFinder)
