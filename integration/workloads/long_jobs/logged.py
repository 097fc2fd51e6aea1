"""A training loop that logs each step to TensorBoard, and rewrites its own checkpoint."""

import time

import pace
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

torch.manual_seed(1)
model, writer = torch.nn.Linear(64, 1), SummaryWriter("/vol/runs")
optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
for point in 1, 2, 3:
    for step in range(point * 100, point * 100 + 100):
        batch = torch.randn(32, 64)
        optimizer.zero_grad()
        (loss := (model(batch) - batch.sum(1, keepdim=True)).square().mean()).backward()
        optimizer.step()
        writer.add_scalar("loss", loss.item(), step)
    writer.flush()
    torch.save(model.state_dict(), "/vol/model.pt")
    while not pace.may_pass(point):
        time.sleep(0.1)
    model.load_state_dict(torch.load("/vol/model.pt"))
writer.close()
events = EventAccumulator("/vol/runs", purge_orphaned_data=False).Reload().Scalars("loss")
print([(each.step, each.value) for each in events])
