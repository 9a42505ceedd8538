"""A whole run: split, scale, fit, checkpoint, resume and test."""

import hashlib
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from .._files import FilePath, check_writable, remove_partial_files
from ..selective import fit_estimator
from ..tables import read
from ..tables.options import Reading
from ..tables.series import TimeSeries, step_seconds
from .checkpoint import load_checkpoint, save_checkpoint
from .config import TrainConfig
from .data import Inputs
from .forecasting.forecaster import Forecaster
from .forecasting.scores import Scores
from .loop import Epoch, Loop
from .networks import Network, model_arguments
from .ranks import Ranks, choose_device, join_group
from .resolve import ResolvedRun, resolve_run
from .splits import PARTS
from .windows import Windows, cut_windows

_MAY_CHANGE_ON_RESUME = ("epochs", "patience", "non_negative", "season")


@dataclass(frozen=True)
class TrainResult:
    """What `train` returns.

    Attributes:
        forecaster: The trained model, with the weights of epoch `best`.
        history: Every epoch in order, with those from before a resume.
        best: The epoch with the lowest validation loss.
        test: That epoch's scores on the test rows, or None if there are no test windows.
    """

    forecaster: Forecaster
    history: list[Epoch]
    best: Epoch
    test: Scores | None


def train(
    series: TimeSeries | Any,
    config: TrainConfig | None = None,
    checkpoint: FilePath | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    device: str | torch.device | None = None,
    verbose: bool = False,
    cuda_graph: bool = True,
) -> TrainResult:
    """Train until the validation loss stops falling, then score the best epoch on the test rows.

    Under torchrun, or inside a process group, every rank calls this with the same arguments.

    Args:
        series: A `TimeSeries`, or a DataFrame or path for `read_table` to read.
        config: The settings. By default, `TrainConfig()`.
        checkpoint: A file to write after each epoch, for `Forecaster.load` and for `resume`.
        resume: Continue from `checkpoint`, if it exists.
        overwrite: Start afresh although `checkpoint` exists.
        device: Where to train. By default, on a GPU if there is one.
        verbose: Show a progress bar, each epoch's losses and the test scores.
        cuda_graph: On one GPU, replay each step as a CUDA graph, instead of running its Python.

    Returns:
        The best epoch's forecaster, the losses of every epoch, and the test scores.

    Raises:
        TypeError: `series` is not a `TimeSeries`, a DataFrame or a path.
        ValueError: The table is unreadable or too short, the settings do not suit it or the model,
            the device cannot be used, or the loss diverges. Or `resume` has no `checkpoint`, comes
            with `overwrite`, or finds a checkpoint that is damaged or of another run.
        FileExistsError: `checkpoint` exists, and neither `resume` nor `overwrite` is set.
        OSError: The table cannot be read, or the checkpoint cannot be written.
        ImportError: A package of the `train` extra is needed and is not installed.

    Examples:
        >>> from tsfast.training import TimeSeries, TrainConfig, train
        >>> series = TimeSeries(torch.arange(200.0).sin().numpy(), columns=["load"])
        >>> config = TrainConfig(model="dlinear", lookback=24, horizon=6, epochs=3, lr=0.01)
        >>> result = train(series, config)
        >>> len(result.history), result.test.mae < result.test.naive_mae
        (3, True)
    """
    if resume and (checkpoint is None or overwrite):
        raise ValueError("resume needs a checkpoint, and cannot be combined with overwrite")
    config, device = config or TrainConfig(), choose_device(device)
    if not isinstance(series, TimeSeries):
        series = read(series, Reading(inputs=config.future + config.static, target=config.target))
    resolved = resolve_run(series, config)
    identity = {"config": asdict(resolved.config), "data": _fingerprint(series)}
    with join_group(device) as ranks:
        saved = ranks.on_rank_zero(lambda: _find_saved(checkpoint, resume, overwrite, identity))

        def save(content: dict[str, Any]) -> None:
            if checkpoint is not None:
                save_checkpoint(checkpoint, content | {"training": identity | content["training"]})

        # A function of its own, so that the loop is freed before its process group is destroyed.
        return _run(resolved, ranks, saved, save, verbose and ranks.rank == 0, cuda_graph)


def _run(
    resolved: ResolvedRun,
    ranks: Ranks,
    saved: dict[str, Any] | None,
    save: Callable[[dict[str, Any]], None],
    verbose: bool,
    cuda_graph: bool,
) -> TrainResult:
    log = partial(print, flush=True) if verbose else lambda text: None
    forecaster, loop, test_windows = prepare(resolved, ranks, saved, log, cuda_graph)
    if saved:
        log(f"resuming after epoch {len(loop.history)}")
    while not loop.finished:
        epoch = loop.run_epoch(progress=verbose)
        state = {"weights": loop.best_weights, "training": loop.state_dict()}
        ranks.on_rank_zero(partial(save, forecaster._checkpoint_content() | state))
        log(_describe(epoch, loop))
    forecaster.model.load_state_dict(loop.best_weights)
    loop.network.eval()
    log(f"best epoch: {loop.best.number}")
    test = None
    if len(test_windows):
        test = forecaster._score(test_windows, resolved.edges[2], resolved.config.batch_size, ranks)
        log(f"\ntest rows\n{test}")
        _warn_if_worse(test)
    return TrainResult(forecaster, loop.history, loop.best, test)


class Prepared(NamedTuple):
    forecaster: Forecaster
    loop: Loop  # ready for its next epoch
    test: Windows


def prepare(
    resolved: ResolvedRun,
    ranks: Ranks,
    saved: dict[str, Any] | None = None,
    log: Callable[[str], None] = lambda text: None,
    cuda_graph: bool = True,
) -> Prepared:
    """Scales the data and builds the model and its loop, from the checkpoint `saved` if any."""
    series, config, columns, edges, season = resolved
    arguments = model_arguments(config.model, config.model_args, columns, config.target)
    # A model's own clamp at zero works only if scaling leaves zero where it is.
    centre = not arguments.get("non_negative")
    shared_labels = not saved or saved.get("inputs", {}).get("shared_labels", False)
    inputs = Inputs.fit(series, columns, config, edges[1], centre, shared_labels)
    data = inputs.prepare(series, edges[1], config.lookback, ranks.device)

    def build(model: str, arguments: dict[str, Any]) -> Network:
        ranks.seed(config.seed)
        network = Network(model, len(columns), config.lookback, config.horizon, arguments)
        return network.to(ranks.device)

    network = build(config.model, arguments | inputs.model_arguments)
    training, validation, test = (cut_windows(data, *rows, network) for rows in pairwise(edges))
    _check_targets(series, edges, (training, validation, test))
    estimator = None
    if config.anomaly_ratio:
        estimator = build("dlinear", model_arguments("dlinear", {}, columns, None)).eval()
        if not saved:
            log("fitting the DLinear estimator")
            windows = cut_windows(data, edges[0], edges[1], estimator)
            fitted = fit_estimator(windows.in_order(config.batch_size))
            estimator.model.load_state_dict(fitted.state_dict())
    loop = Loop(network, config, training, validation, ranks, estimator, cuda_graph)
    if saved:
        loop.load_state_dict(saved["training"], saved["weights"])
    count = f"{len(series.bounds) - 1:,} series, " if series.groups else ""
    processes = f" x {ranks.world_size}" if ranks.world_size > 1 else ""
    log(
        f"{config.model}: {sum(p.numel() for p in network.parameters()):,} parameters, {count}"
        f"{len(columns)} columns, {len(training):,} training windows, "
        f"{loop.objective.name} loss, on {ranks.device}{processes}"
    )
    forecaster = Forecaster(
        network,
        columns,
        inputs.scaler,
        step_seconds(series),
        inputs=inputs,
        reading=series.reading,
        season=season,
        non_negative=config.non_negative,
    )
    return Prepared(forecaster, loop, test)


def _warn_if_worse(test: Scores) -> None:
    baselines = {"naive": test.naive_mae, "seasonal naive": test.seasonal_mae}
    name, error = min(baselines.items(), key=lambda item: item[1] or 0)
    if error is not None and test.mae > error:
        warnings.warn(
            f"on the test rows the model is worse than the {name} forecast (MAE {test.mae:.3g} "
            f"against {error:.3g}): train it on more rows, or try another --model or --lookback",
            stacklevel=4,
        )


def _check_targets(series: TimeSeries, edges: np.ndarray, parts: Sequence[Windows]) -> None:
    for name, windows, first, stop in zip(PARTS, parts, edges[:-1], edges[1:], strict=True):
        if (stop > first).any() and not windows.has_targets:
            first_target = max(first[0], windows.lookback) + 1
            rows = "" if series.groups else f"rows {first_target} to {stop[0]}, "
            raise ValueError(
                f"{rows}the {name} targets, are all empty: delete them or change --split"
            )


def _fingerprint(series: TimeSeries) -> str:
    digest = hashlib.sha256(repr(series.columns).encode())
    digest.update(np.nan_to_num(series.values, nan=np.inf).tobytes())
    if series.groups:
        digest.update(series.bounds.astype(np.int64).tobytes())
    return digest.hexdigest()


def _find_saved(
    path: FilePath | None, resume: bool, overwrite: bool, identity: dict[str, Any]
) -> dict[str, Any] | None:
    """The checkpoint to continue from, if any. Refuses to lose one by accident."""
    if path is None:
        return None
    check_writable(path)
    saved = None
    if os.path.isfile(path) and not overwrite:
        if not resume:
            raise FileExistsError(
                f"{path} exists: continue it with --resume, replace it with --overwrite, "
                "or choose another --output"
            )
        saved = load_checkpoint(path)
        before = asdict(TrainConfig()) | saved["training"]["config"]
        changes = [
            f"{name} was {before[name]!r} and is now {value!r}"
            for name, value in identity["config"].items()
            if value != before[name] and name not in _MAY_CHANGE_ON_RESUME
        ]
        if saved["training"]["data"] != identity["data"]:
            changes.append("the data has changed")
        if changes:
            raise ValueError(
                f"cannot resume {path}: {'; '.join(changes)}. Repeat the first run's command, "
                "or start afresh with --overwrite"
            )
    remove_partial_files(path)
    return saved


def _describe(epoch: Epoch, loop: Loop) -> str:
    dropped = f"  dropped {epoch.dropped:.1%}" if loop.objective.selective else ""
    return (
        f"epoch {epoch.number:3}  train {epoch.train_loss:.4f}  "
        f"validation {epoch.validation_loss:.4f}{dropped}  {epoch.seconds:.1f} s"
    )
