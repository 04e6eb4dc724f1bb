"""Several files, folders, pipes and Parquet."""

import gzip
import io
import os
import random
import resource
from datetime import UTC, datetime
from threading import Thread

import pyarrow
import pyarrow.parquet
import pytest

from duecache.stream.logs.trace import ReadOptions, Trace
from duecache.stream.model import UsageError

from support.formats import read
from support.logs import HITS, START, caddy, expected, text_of


def seen(trace):
    return [(request.key, request.time, request.size) for request in trace]


def test_a_folder_is_merged_by_time_and_what_is_no_log_is_left_out_aloud(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "access.log").write_text(text_of("caddy", HITS[::2]))  # It has the 304, but not its 200.
    (tmp_path / "old/access.log.gz").write_bytes(gzip.compress(text_of("envoy", HITS[1::2]).encode()))
    (tmp_path / "error.log").write_text("2025/07/01 12:00:00 [error] 7#7: no such file\n")
    (tmp_path / "README").write_text("logs\n")
    (tmp_path / "empty.log").touch()
    (tmp_path / ".hidden").write_text(text_of("caddy"))
    said = []
    trace = Trace([str(tmp_path), str(tmp_path / "access.log")], report=said.append)
    assert seen(trace) == expected(with_hosts=True)
    assert (trace.findings.skipped_files, trace.ignored, trace.fraction()) == (
        2,
        2,
        pytest.approx(1, abs=0.1),
    )
    assert "error.log: " in said[0] and "README: it has no times" in said[1]
    for name in ("error.log", "README", "absent"):
        with pytest.raises(UsageError, match=name):
            list(Trace([str(tmp_path / "access.log"), str(tmp_path / name)]))


def test_files_without_times_follow_one_another(tmp_path):
    for name in "ba":
        (tmp_path / name).write_text(f"{name}1\n{name}2\n")
    assert [request.key for request in Trace([str(tmp_path / "b"), str(tmp_path / "a")])] == [
        "b1",
        "b2",
        "a1",
        "a2",
    ]


def test_a_file_is_open_only_during_its_time(tmp_path):
    for n in range(300):
        (tmp_path / f"{n}.csv").write_text(f"time,key\n{n},a\n{n + 1.5},b\n")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(map(int, os.listdir("/dev/fd"))) + 20, limits[1]))
    try:
        trace = Trace(str(tmp_path), ReadOptions(reorder_window=0))
        assert (len(list(trace)), trace.too_late) == (600, 0)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def piped(folder, data):
    os.mkfifo(folder / "pipe")
    Thread(target=(folder / "pipe").write_bytes, args=[data]).start()
    return Trace(str(folder / "pipe"))


def test_the_reordering_is_sized_to_the_log(tmp_path):
    rng = random.Random(1)
    times = [START + 60 * (n // 100) + rng.randrange(60) for n in range(3000)]
    text = text_of("nginx", [HITS[0]._replace(time=time) for time in times])
    for trace in (read(tmp_path, text).trace, piped(tmp_path, text.encode())):
        assert ([request.time for request in trace], trace.too_late) == (sorted(times), 0)
    assert read(tmp_path, text, reorder_window=10).trace.too_late > 2000


def test_parquet(tmp_path):
    records = [caddy(hit, ts=datetime.fromtimestamp(hit.time, UTC)) for hit in HITS]
    table, file = pyarrow.Table.from_pylist(records), io.BytesIO()
    table = table.set_column(1, "ts", table["ts"].cast(pyarrow.timestamp("ns", "UTC")))
    pyarrow.parquet.write_table(table, file, row_group_size=2)
    data = file.getvalue()
    for trace in (read(tmp_path, data).trace, piped(tmp_path, gzip.compress(data))):
        assert seen(trace) == expected(with_hosts=True)
    with pytest.raises(UsageError, match="Parquet data is damaged or cut off"):
        read(tmp_path, data[:-20])
