"""Scoring every window, beside a naive forecast."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .data import Batch, Windows
from .networks import Network
from .ranks import Ranks

_PRINTED_COLUMNS = 12


@dataclass(frozen=True)
class Scores:
    """Errors over every observed target. The naive forecast repeats the last observed value.

    `mse` and `mae` are on standardised data, as the papers report them; the `column_` errors are
    in each column's own units. `coverage` is the share of targets between the outermost quantiles.
    """

    windows: int
    mse: float
    mae: float
    naive_mse: float
    naive_mae: float
    column_mse: dict[str, float]
    column_mae: dict[str, float]
    naive_column_mae: dict[str, float]
    coverage: float | None = None

    def __str__(self) -> str:
        rows = [
            ("MSE, standardised", self.mse, self.naive_mse),
            ("MAE, standardised", self.mae, self.naive_mae),
        ]
        for name, error in list(self.column_mae.items())[:_PRINTED_COLUMNS]:
            rows.append((f"MAE of {name}", error, self.naive_column_mae[name]))
        title = f"{self.windows:,} windows"
        width = max(len(title), *(len(row[0]) for row in rows))
        lines = [f"{title:{width}}  {'model':>10}  {'naive':>10}"]
        lines += [f"{name:{width}}  {model:10.4g}  {naive:10.4g}" for name, model, naive in rows]
        if self.coverage is not None:
            lines.append(f"{'inside the band':{width}}  {self.coverage:10.1%}")
        if (unprinted := len(self.column_mae) - _PRINTED_COLUMNS) > 0:
            lines.append(f"({unprinted} more column{'s' * (unprinted > 1)} not shown)")
        return "\n".join(lines)


@torch.no_grad()
def predictions(
    network: Network, windows: Windows, batch_size: int, ranks: Ranks
) -> Iterator[tuple[Tensor, Batch]]:
    """This rank's share of the windows, with the network's output for them."""
    network.eval()
    for indices in torch.arange(len(windows)).split(batch_size):
        if len(mine := ranks.share(indices)):
            batch = windows.batch(mine)
            yield network(batch.x, batch.x_mask), batch


def score(
    network: Network,
    windows: Windows,
    batch_size: int,
    ranks: Ranks,
    names: Sequence[str],
    std: np.ndarray,
) -> Scores:
    """`names` and `std` describe the target columns."""
    totals = torch.zeros(6, len(names), dtype=torch.float64)
    for output, batch in predictions(network, windows, batch_size, ranks):
        error = network.point(output) - batch.y
        naive_error = _last_observed(batch)[..., network.targets] - batch.y
        ones = torch.ones_like(error)
        inside = (
            (output[:, 0] <= batch.y) & (batch.y <= output[:, -1]) if network.quantiles else ones
        )
        terms = error.square(), error.abs(), naive_error.square(), naive_error.abs(), inside, ones
        for total, term in zip(totals, terms, strict=True):
            term = term if batch.y_mask is None else torch.where(batch.y_mask, term, 0)
            total += term.sum((0, 1)).cpu()
    totals = ranks.sum(totals)
    mse, mae, naive_mse, naive_mae, coverage = (totals[:5].sum(1) / totals[5].sum()).tolist()
    by_column = (totals / totals[5]).numpy()
    in_units = by_column[0] * std**2, by_column[1] * std, by_column[3] * std
    columns = [dict(zip(names, errors.tolist(), strict=True)) for errors in in_units]
    band = coverage if len(network.quantiles) > 1 else None
    return Scores(
        len(windows), mse, mae, naive_mse, naive_mae, columns[0], columns[1], columns[2], band
    )


def _last_observed(batch: Batch) -> Tensor:
    if batch.x_mask is None:
        return batch.x[:, -1:]
    steps = torch.arange(batch.x.shape[1], device=batch.x.device)[:, None]
    return batch.x.gather(1, (steps * batch.x_mask).amax(1, keepdim=True))
