"""DuckDB sorts more than its memory holds, and has its spill files open at every point."""

import hashlib
import os
import time

import duckdb
import pace

database, digest = duckdb.connect(config={"memory_limit": "150MB"}), hashlib.sha256()
rows = database.execute("SELECT md5(range::TEXT) AS key FROM range(6000000) ORDER BY key")
for point in 1, 2, 3:
    for _ in range(15):
        digest.update(repr(rows.fetchmany(100_000)).encode())
    assert point > 1 or os.listdir(".tmp"), "it did not spill"
    while not pace.may_pass(point):
        time.sleep(0.05)
print(digest.hexdigest(), len(rows.fetchall()))
