"""How long the event loop stops while a large dir:// cache is listed: `python bench/rescan.py`.

A stop is the processor time of one turn of the loop, so other work on the machine does not count.
"""

import argparse
import asyncio
import tempfile
import time

from duecache.adapters import open_adapter
from duecache.adapters.file_store import Part
from duecache.stream import Pipeline, Settings


async def longest_stop(root, keys, rescans):
    adapter = open_adapter(f"dir://{root}/cache", f"file://{root}")
    await adapter.open()
    for number in range(keys):
        adapter._store.publish(Part(adapter._store), [b"x"], f"film/{number}.ts", {"etag": f'"{number}"'})
    await adapter.close()
    resident, begun, longest = adapter.resident, [], 0.0
    adapter.resident = lambda: begun.append(None) or resident()
    async with Pipeline(Settings(2 * keys, rescan=0.1), adapter) as pipeline:
        while len(begun) <= rescans + 1:
            start = time.thread_time()
            await asyncio.sleep(0.001)
            longest = max(longest, time.thread_time() - start)
        print(f"{pipeline.stats.resident_objects:,} keys, {rescans} rescans: at most {1000 * longest:.1f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=100_000)
    parser.add_argument("--rescans", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(longest_stop(folder, options.keys, options.rescans))
