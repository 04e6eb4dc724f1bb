"""Reading bytes as a file of requests."""

from dataclasses import dataclass
from itertools import pairwise

from duecache.stream.logs.options import ReadOptions
from duecache.stream.logs.parser import Parser
from duecache.stream.logs.trace import Trace

FIELDS = ("key", "time", "deadline", "weight", "size", "penalty", "series", "index", "id")


@dataclass
class Reading:
    requests: list
    trace: Trace
    said: list

    def column(self, name):
        return [getattr(request, name) for request in self.requests]

    @property
    def keys(self):
        return self.column("key")

    @property
    def table(self):
        return [tuple(getattr(request, name) for name in FIELDS) for request in self.requests]


def read(folder, content, **options):
    """What a Trace makes of `content`. The messages come without the file's name."""
    path = folder / "input"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    said = []
    trace = Trace(str(path), ReadOptions(**options), lambda text: said.append(text.removeprefix(f"{path}: ")))
    return Reading(list(trace), trace, said)


def pieces(data, cuts):
    edges = sorted({0, len(data), *(cut % (len(data) + 1) for cut in cuts)})
    return [data[start:end] for start, end in pairwise(edges)]


def rows_of(chunks, **options):
    parser = Parser(ReadOptions(**options), lambda _note: None)
    return [row for chunk in chunks for row in parser.feed(chunk)] + parser.close()
