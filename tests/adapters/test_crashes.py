"""kill -9 at random moments. KILLS=50 in the environment makes it thorough."""

import hashlib
import os
import random
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from support.origin import Origin, Reply
from support.servers import free_port
from support.sidecar import directory_bytes, sidecar

KILLS = int(os.environ.get("KILLS", "3"))
CAPACITY = 20_000_000


def churn(client, objects, chance, until):
    """Keep eight loads going, and check each served file, until the server dies."""
    with suppress(ConnectionError):
        keys = list(objects)
        client.send(*({"key": chance.choice(keys), "id": number} for number in range(8)))
        for number in range(8, 10**9):
            if (answer := client.answer()) is None:
                return
            assert Path(answer["path"]).read_bytes() == objects[answer["key"]]
            client.send({"op": "release", "id": answer["id"]}, {"key": chance.choice(keys), "id": number})
            if number == 8:
                until.start()


@pytest.mark.timeout(120 + 30 * KILLS)
def test_no_partial_file_is_served_and_the_restart_is_warm(tmp_path):
    chance = random.Random(1)
    objects = {f"key {number}": chance.randbytes(chance.randint(1, 1_500_000)) for number in range(60)}
    key_of = {hashlib.sha256(body).digest(): key for key, body in objects.items()}
    whole, parts, adopted, port = [], 0, 0, free_port()

    def slowly(key):
        return Reply(objects[key], pause=0.02, chunked=key.endswith(("1", "2", "3")))

    for _ in range(KILLS + 1):
        # With no headroom, whatever fitted before the kill is adopted.
        flags = [
            "--capacity",
            f"{CAPACITY}B",
            "--headroom",
            0,
            "--hold",
            60,
            "--adapter",
            f"dir://{tmp_path}",
        ]
        with Origin(slowly, port) as origin, sidecar(*flags, "--origin", origin.url) as client:
            assert not list(tmp_path.glob("*.part"))
            for answer in client.ask_all(whole):
                assert Path(answer["path"]).read_bytes() == objects[answer["key"]]
                client.send({"op": "release", "id": answer["id"]})
            assert not origin.requests
            adopted += len(whole)
            killer = threading.Timer(chance.uniform(0, 0.5), client.process.kill)
            churn(client, objects, chance, killer)
            assert client.process.wait() == -9
        assert directory_bytes(tmp_path) <= CAPACITY
        whole = [key_of[hashlib.sha256(path.read_bytes()).digest()] for path in tmp_path.glob("[!.]*")]
        parts += len(list(tmp_path.glob("*.part")))
        assert whole
    print(f"{KILLS} restarts adopted {adopted} objects; the kills left {parts} partial files")
