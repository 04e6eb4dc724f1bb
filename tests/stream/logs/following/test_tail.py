"""Rotation and restarts, one step at a time."""

import json
import os
import random
import shutil

import msgpack
import pytest

from duecache.stream.logs.following import tail
from duecache.stream.logs.following.bookmark import Store
from duecache.stream.logs.following.tail import Tail
from duecache.stream.logs.options import ReadOptions
from duecache.stream.model import UsageError

ENCODERS = {
    "jsonl": lambda n: b'{"key": "%d"}\n' % n,
    "keys": lambda n: b"%d\r\n" % n,
    "csv": lambda n: b'%d;"a\nb";0,5\n' % n,
    "msgpack": lambda n: msgpack.packb({"key": str(n), "size": 10}),
}


class Follower:
    def __init__(self, folder):
        self.log, self.state = folder / "app.log", folder / "state"
        self.rows, self.tail, self.cursor = [], None, None

    @property
    def keys(self):
        return [record["key"] if isinstance(record, dict) else record.reason for _line, record in self.rows]

    def write(self, data, name="app.log"):
        with open(self.log.with_name(name), "ab") as file:
            file.write(data)

    def rotate(self, copy=False):
        for age in range(len(list(self.log.parent.glob("app.log.*"))), 0, -1):
            os.rename(f"{self.log}.{age}", f"{self.log}.{age + 1}")
        (shutil.copy if copy else os.rename)(self.log, f"{self.log}.1")
        self.log.write_bytes(b"")

    def take(self, most=10**9):
        if self.tail is None:
            self.store = Store(self.state)
            self.tail = Tail(str(self.log), ReadOptions(), self.store.load())
        while most:
            if self.cursor and self.cursor.rows:
                self.rows.append(self.cursor.rows.popleft())
                most -= 1
            elif (cursor := self.tail.poll()) is None:
                break
            else:
                self.cursor = cursor

    def stop(self):
        if self.tail is not None:
            self.store.save(self.tail.bookmark)
            self.store.close()
            self.tail.close()
            self.tail = self.cursor = None


@pytest.fixture
def follower(tmp_path):
    follower = Follower(tmp_path)
    yield follower
    follower.stop()


@pytest.mark.parametrize("name", ENCODERS)
@pytest.mark.parametrize("seed", range(12))
def test_numbered_records_come_once_each(follower, monkeypatch, name, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(tail, "GRACE_SECONDS", rng.choice([-1, 1000]))
    monkeypatch.setattr(tail, "CHUNK_BYTES", rng.choice([300, 65536]))
    monkeypatch.setattr(tail, "RESCAN_SECONDS", 0)
    encode = ENCODERS[name]
    follower.write((b"key;note;weight\n" if name == "csv" else b"") + encode(0))
    follower.take()
    count, half = 1, b""
    for _ in range(40):
        step = rng.choice(["write", "write", "write", "take", "take", "stop", "rename", "copy"])
        if step == "write":
            batch = range(count, count := count + rng.randint(2, 60))
            data = half + b"".join(map(encode, batch))
            cut = len(data) - rng.randint(0, 4)
            follower.write(data[:cut])
            half = data[cut:]
        elif step == "take":
            follower.take(rng.choice([1, 20, 10**9]))
        elif step == "stop":
            follower.stop()
        else:
            follower.write(half)
            half = b""
            follower.rotate(copy=step == "copy")
    follower.write(half)
    follower.take()
    assert sorted(follower.keys) == sorted(map(str, range(count)))


def test_a_renamed_file_is_read_on_while_its_writer_has_it_open(follower, monkeypatch):
    follower.write(b"a\n")
    follower.take()
    follower.rotate()
    follower.write(b"b\n")
    follower.take()
    follower.write(b"c\nno line end", "app.log.1")
    follower.take()
    assert follower.keys == ["a", "b", "c"]
    monkeypatch.setattr(tail, "GRACE_SECONDS", -1)
    follower.take()
    assert follower.keys[3:] == ["no line end"]
    assert len(follower.tail.bookmark.files) == 1


@pytest.mark.parametrize("while_stopped", [False, True])
def test_truncation_is_noticed_after_the_file_has_grown_back(follower, while_stopped):
    follower.write(b"a\nb\n")
    follower.take()
    if while_stopped:
        follower.stop()
    follower.log.write_bytes(b"c\nd\ne\n")
    follower.take()
    assert follower.keys == list("abcde")


def test_a_half_line_that_truncation_destroys_is_a_bad_record(follower):
    follower.write(b"a\nhal")
    follower.take()
    follower.log.write_bytes(bytes(200_000) + b"b\n")  # as from a writer that kept its offset
    follower.take()
    assert follower.keys == ["a", "the input is cut off in the middle of a record", "b"]


def test_earlier_rotations_are_not_read(follower):
    follower.write(b"key,size\nold,1\n")
    follower.rotate()
    follower.write(b"key,size\n")
    follower.take()
    follower.log.write_bytes(b"size,key\n1,new\n")
    follower.take()
    assert follower.keys == ["new"]


def test_a_restart_keeps_the_layout_and_the_line_numbers(follower):
    follower.write("size;key;weight\r\n1;a;0,5\r\n".encode("utf-16"))
    follower.take()
    follower.stop()
    follower.write("2;é;1.234\r\n".encode("utf-16-le"))
    follower.take()
    assert follower.rows[1] == (3, {"key": "é", "weight": 1234, "size": 2})


def test_a_fault_is_fatal_only_at_the_start(follower, caplog):
    follower.take()
    follower.write(b"x,y\n1,2\n")
    follower.take()
    assert "--columns" in caplog.text
    follower.stop()
    with pytest.raises(UsageError, match="--columns"):
        follower.take()


def test_a_state_file_of_version_1_opens(follower):
    follower.write(b"a\nb\nc\n")
    sample = "2:87428fc522803d31065e7bce3cf03fe4"  # of the first line
    place = {"inode": 1, "offset": 2, "line": 1, "taken": 1, "head": sample, "tail": sample}
    files = [{**place, "header": None, "options": {"format": "keys"}}]
    follower.state.write_text(json.dumps({"version": 1, "files": files, "finished": [], "modified_ns": 0}))
    follower.take()
    assert follower.rows == [(3, {"key": "c"})]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"version": 2}', "version 2"),
        ("notes", "not a state file"),
        ('{"version": 1, "files": [1]}', "not a"),
    ],
)
def test_a_foreign_state_file_is_left_alone(tmp_path, content, cause):
    (tmp_path / "state").write_text(content)
    store = Store(tmp_path / "state")
    with pytest.raises(UsageError, match=cause):
        store.load()
    with pytest.raises(UsageError, match="another server"):
        Store(tmp_path / "state")
    store.close()
