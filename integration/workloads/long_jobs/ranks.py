"""MPI ranks mix a number between them. They go on talking while they wait at a point."""

import pace
from mpi4py import MPI

world = MPI.COMM_WORLD
value = world.rank + 1
for point in 1, 2, 3:
    for step in range(2000 // world.size**2):
        value = (value * 31 + world.allreduce(value) + step) % 1_000_003
    while world.allreduce(pace.may_pass(point)) < world.size:
        pass
if values := world.gather(value):
    print(values)
