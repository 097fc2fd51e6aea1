"""Dask's workers mix numbers that only their memory holds. They go on talking while they wait at a point."""

import sys

import pace
from distributed import Client, wait


def mix(one, other, step):
    return (one * 31 + other + step) % 1_000_003


with Client(sys.argv[1], timeout=300) as client:
    client.wait_for_workers(2)
    workers = sorted(client.nthreads())
    # A worker that was lost would take these with it, since no task can make them again.
    values = [client.scatter(number + 1, workers=[each]) for number, each in enumerate(workers)]
    for point in 1, 2, 3:
        for step in range(30):
            pairs = zip(values, reversed(values), workers, strict=True)
            values = [client.submit(mix, one, other, step, workers=[each]) for one, other, each in pairs]
        wait(values)
        while not pace.may_pass(point):
            client.gather(values)
    print(client.gather(values), sorted(client.nthreads()) == workers)
    client.shutdown()
