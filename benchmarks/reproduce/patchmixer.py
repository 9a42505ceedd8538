"""PatchMixer on ETTh1 by the paper's protocol: its scores, its time per epoch, and the agreement
of the `cpu` and `reference` back ends."""

import argparse
from dataclasses import asdict, replace

import torch
from common import make_parser, resumable_run, write_result

import tsfast
from tsfast.training import TimeSeries, TrainConfig, read_csv
from tsfast.training.loop import Loop
from tsfast.training.ranks import Ranks
from tsfast.training.resolve import resolve_run
from tsfast.training.run import prepare
from tsfast.training.splits import split_rows

PROTOCOL = TrainConfig(
    model="patchmixer",
    lookback=336,
    horizon=96,
    split="etth",
    loss="mse+mae",
    batch_size=1024,
    drop_last=True,
    lr=1e-4,
    schedule="decay",
    beta1=0.95,
    epochs=30,
    patience=10,
)
# The official test loader drops its last, short batch, so the paper scores only these.
PUBLISHED_WINDOWS = 2048
BACKENDS = ("cpu", "reference")


def reproduce(series: TimeSeries, config: TrainConfig, args: argparse.Namespace) -> None:
    name = f"patchmixer-h{config.horizon}"
    result = resumable_run(series, config, args.work, name)
    assert result.test is not None
    first = split_rows(len(series), config.split, config.lookback, config.horizon).test.start
    rows = range(first, first + PUBLISHED_WINDOWS + config.horizon - 1)
    published = result.forecaster.score(series, rows)
    print(f"\n{published}")
    figures = {
        "all_windows": asdict(result.test),
        "first_windows": asdict(published),
        "best_epoch": result.best.number,
        "validation_loss": [epoch.validation_loss for epoch in result.history],
    }
    write_result(args.results, name, config, figures)


def new_loop(series: TimeSeries, config: TrainConfig) -> Loop:
    return prepare(resolve_run(series, config), Ranks(torch.device("cpu"))).loop


def time_epochs(series: TimeSeries, config: TrainConfig, args: argparse.Namespace) -> None:
    """One epoch, validation included, on each back end after one step of warm-up."""
    seconds, losses = {}, {}
    for backend in BACKENDS:
        with tsfast.use_backend(backend):
            loop = new_loop(series, config)
            loop.step(loop.begin_epoch(1)[0])
            epoch = loop.run_epoch()
        seconds[backend], losses[backend] = epoch.seconds, epoch.validation_loss
        print(f"{backend}: {epoch.seconds:.1f} s, validation loss {epoch.validation_loss:.4f}")
    # The back ends draw different dropout masks, so they agree only roughly.
    torch.testing.assert_close(losses["cpu"], losses["reference"], rtol=0.01, atol=0)
    figures = {"seconds": seconds, "validation_loss": losses}
    write_result(args.results, f"patchmixer-h{config.horizon}-epoch", config, figures)


def compare_steps(series: TimeSeries, config: TrainConfig, args: argparse.Namespace) -> None:
    """Three epochs of a smaller model with dropout off, from the same weights and batches."""
    smaller = {"d_model": 64, "dropout": 0.0}
    config = replace(config, model_args=smaller, batch_size=128, schedule="constant", epochs=3)
    losses, validation = {}, {}
    for backend in BACKENDS:
        with tsfast.use_backend(backend):
            loop = new_loop(series, config)
            epochs = range(1, config.epochs + 1)
            totals = torch.stack([loop.step(s) for e in epochs for s in loop.begin_epoch(e)])
            losses[backend], validation[backend] = totals[:, 0] / totals[:, 1], loop.validate()
    gaps = (losses["cpu"] - losses["reference"]).abs() / losses["reference"]
    figures = {
        "steps": len(gaps),
        "greatest_relative_difference": gaps.max().item(),
        "first_loss": {backend: steps[0].item() for backend, steps in losses.items()},
        "last_loss": {backend: steps[-1].item() for backend, steps in losses.items()},
        "validation_loss": validation,
    }
    print(figures)
    write_result(args.results, "patchmixer-parity", config, figures)


def main() -> None:
    modes = {"scores": reproduce, "time": time_epochs, "parity": compare_steps}
    parser = make_parser(__doc__)
    parser.add_argument("--mode", choices=modes, default="scores")
    parser.add_argument("--horizon", type=int, default=PROTOCOL.horizon)
    args = parser.parse_args()
    modes[args.mode](read_csv(args.data), replace(PROTOCOL, horizon=args.horizon), args)


if __name__ == "__main__":
    main()
