"""How fast each format is read, beside a bare orjson loop: `python bench/reading.py`."""

import gc
import gzip
import random
import struct
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import msgpack
import orjson

from duecache.stream.logs.trace import ReadOptions, Trace
from duecache.video.series import SeriesRule

COUNT = 100_000
ENTRY = '10.0.0.1 - - [14/Nov/2023:23:13:20 +0100] "GET /{key} HTTP/1.1" 200 {size} "-" "Player/1.0"\n'


def files() -> dict[str, bytes]:
    rng = random.Random(0)
    records: list[dict[str, Any]] = [
        {"time": n / 1000, "key": str(rng.randrange(50_000)), "within": 2.5, "size": rng.randrange(1, 10**6)}
        for n in range(COUNT)
    ]

    def lines(**more: object) -> bytes:
        return b"".join(orjson.dumps({**record, **more}) + b"\n" for record in records)

    def text(pattern: str) -> bytes:
        return "".join(pattern.format(**record) for record in records).encode()

    def nested(time: float, key: str, size: int, **_: object) -> dict[str, Any]:
        request = {"method": "GET", "host": "a.test", "uri": f"/{key}", "headers": {"Accept": ["*/*"]}}
        return {"ts": time, "request": request, "status": 200, "size": size}

    return {
        "JSON Lines": lines(),
        "JSON Lines, gzip": gzip.compress(lines(), 1),
        "JSON Lines, other fields": lines(client="10.0.0.1", status=200),
        "JSON array": orjson.dumps(records),
        "msgpack": b"".join(map(msgpack.packb, records)),
        "CSV": b"time,key,within,size\n" + text("{time},{key},{within},{size}\n"),
        "one key a line": text("{key}\n"),
        "access log": text(ENTRY),
        "nested JSON log": b"".join(orjson.dumps(nested(**record)) + b"\n" for record in records),
        "oracleGeneral": b"".join(
            struct.pack("<IQIq", int(each["time"]), int(each["key"]), each["size"], -1) for each in records
        ),
    }


def rate(read: Callable[[], Iterable[object]]) -> float:
    """Records a second of CPU time, in the best of three runs."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        deque(read(), maxlen=0)
        seconds.append(time.process_time() - start)
    return COUNT / min(seconds)


def main() -> None:
    contents = files()
    gc.freeze()  # as the command line does
    gc.set_threshold(50_000)
    bare = rate(lambda: map(orjson.loads, contents["JSON Lines"].splitlines()))
    print(f"{'format':26}{'records/s':>12}{'time over orjson':>18}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace")
        for name, content in contents.items():
            path.write_bytes(content)
            speed = rate(lambda: Trace(str(path), ReadOptions(series=SeriesRule().place)))
            print(f"{name:26}{speed:12,.0f}{bare / speed:18.1f}")


if __name__ == "__main__":
    main()
