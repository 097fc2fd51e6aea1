"""Two ranks train one model. They go on talking while they wait at a point."""

import os

import pace
import torch
from torch import distributed

# Gloo greets from both ranks at once, and the pieces mix differently in each run.
output = os.dup(1)
os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
distributed.init_process_group("gloo")
os.dup2(output, 1)
torch.manual_seed(1)
model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(64, 1))
optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
torch.manual_seed(distributed.get_rank())
for point in 1, 2, 3:
    for _ in range(100):
        batch = torch.randn(32, 64)
        optimizer.zero_grad()
        (model(batch) - batch.sum(1, keepdim=True)).square().mean().backward()
        optimizer.step()
    ready = torch.zeros(1)
    while ready < 2:
        distributed.all_reduce(ready := torch.tensor([float(pace.may_pass(point))]))
distributed.barrier()
if distributed.get_rank() == 0:
    print(model.module.weight.tolist())
distributed.destroy_process_group()
