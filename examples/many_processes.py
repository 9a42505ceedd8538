"""Train one model with two processes, each of which takes half of every batch.

This script starts the processes itself. A script that only calls `train` does the same under
`torchrun --nproc-per-node 2 script.py`, which also gives each process a GPU if there are any.
"""

import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from tsfast.training import TimeSeries, TrainConfig, train

PROCESSES = 2


def worker(rank: int, meeting_point: str) -> None:
    torch.set_num_threads(max(1, torch.get_num_threads() // PROCESSES))
    dist.init_process_group("gloo", meeting_point, rank=rank, world_size=PROCESSES)

    # Every process makes the same call with the same data. The batch size is the total.
    noise = np.random.default_rng(0).normal(0, 0.1, (5000, 7))
    series = TimeSeries(np.sin(np.arange(5000) / 4)[:, None] + noise)
    config = TrainConfig(batch_size=512, epochs=4, model_args={"d_model": 16})
    result = train(series, config, device="cpu")

    if rank == 0:  # All processes hold the same result.
        print(f"Trained with {dist.get_world_size()} processes.\n{result.test}")
    dist.destroy_process_group()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(worker, (Path(folder, "ranks").as_uri(),), PROCESSES)
