"""Runs under torchrun for test_distributed.py, which also calls `observe` on one process."""

import contextlib
import gc
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tsfast.cli import main
from tsfast.training import train
from tsfast.training.ranks import join_group

from .helpers import make_loop, make_series, small_config, step_gradient

# 181 training windows in steps of 60: the last step has one window, so a rank goes idle.
SELECTIVE = small_config(batch_size=30, accumulate=2, uncertainty_ratio=0.2, anomaly_ratio=0.3)


def observe(ranks):
    """The masks of two epochs by window, then the gradient of a step."""
    loop = make_loop(make_series(holes=0.2), SELECTIVE, ranks)
    selective, masks, counts = loop.objective.selective, {}, []

    def record(module, arguments, loss):
        counts.append(int(module.kept))
        if module.kept:
            for start, keep in zip(arguments[2].tolist(), module.keep, strict=True):
                masks[len(loop.history), start] = keep

    hook = selective.register_forward_hook(record)
    epochs = [loop.run_epoch() for _ in range(2)]
    hook.remove()
    return {
        "masks": masks,
        "counts": counts,
        "uncertain": selective.uncertain.clone(),
        "losses": [(e.train_loss, e.validation_loss, e.dropped) for e in epochs],
        "gradient": step_gradient(loop, loop.begin_epoch(3)[0]),
    }


def train_in_a_row():
    """As a script does that makes no process group of its own. The last run fails."""
    alive, destroy = [], dist.destroy_process_group

    def count_and_destroy():
        alive.append(sum(type(thing) is DistributedDataParallel for thing in gc.get_objects()))
        destroy()

    with mock.patch.object(dist, "destroy_process_group", count_and_destroy):
        configs = [small_config(epochs=1, seed=seed) for seed in range(12)]
        scores = [train(make_series(100), config, device="cpu").test.mse for config in configs]
        with contextlib.suppress(ValueError):
            train(make_series(100), small_config(lr=1e30), device="cpu")
    return {"in a row": scores, "wrappers alive as each group ended": alive}


def run(folder):
    series = make_series()
    gc.freeze()  # the imports' objects would make each collection slow
    seen = train_in_a_row()
    with join_group(torch.device("cpu")) as ranks:
        seen |= observe(ranks)
        for model in ("nbeats", "nbeats-interpretable", "demand", "demand-quantile", "patchmixer"):
            config = small_config(model, batch_size=64, uncertainty_ratio=0.2)
            seen[model] = train(series, config, device="cpu").test.mse
        path = folder / "resumed.pt"
        first = small_config("patchmixer", batch_size=64, uncertainty_ratio=0.2, epochs=1)
        train(series, first, path, device="cpu")
        seen["resumed"] = train(series, config, path, resume=True, device="cpu").test.mse
        try:
            train(series, config, path, device="cpu")
        except FileExistsError as error:
            seen["error"] = str(error)
        torch.save(seen, folder / f"rank{ranks.rank}.pt")
        flags = ["--model=dlinear", "--lookback=24", "--horizon=6", "--epochs=1", "--device=cpu"]
        return main(["train", str(folder / "data.csv"), f"--output={folder / 'cli.pt'}", *flags])


if __name__ == "__main__":
    sys.exit(run(Path(sys.argv[1])))
