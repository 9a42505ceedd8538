"""Adds each window's position to a data set's items, or to a loader's batches."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset


def with_starts(data: Any, starts: Sequence[int] | Tensor | None = None) -> Any:
    """Make a data set or a loader also give the `start` that `SelectiveLoss` takes.

    A tuple or a list gets it as a last entry, and a dict under the key "start". Anything else
    becomes the pair `(item, start)`.

    Args:
        data: A `Dataset` of windows that is indexed from 0, or a `DataLoader` over one.
        starts: For each item, the step of its first target. By default that is the item's index,
            which is right for windows that slide along one series a step at a time. In a `Subset`,
            such as `random_split` gives, it is the index in the whole data set. With several
            series, leave a horizon between one series' last start and the next one's first.

    Returns:
        A new data set, or a new loader with the same sampler, collation and workers.

    Raises:
        TypeError: `data` is an iterable data set, or a loader that cannot be rebuilt.
        ValueError: `starts` is not one integer for each item.

    Examples:
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> loader = DataLoader(TensorDataset(torch.randn(5, 24, 7), torch.randn(5, 6, 7)), 3)
        >>> [start.tolist() for x, y, start in tsfast.selective.with_starts(loader)]
        [[0, 1, 2], [3, 4]]
    """
    if not isinstance(data, DataLoader):
        return _WithStarts(data, starts, _joined)
    if type(data) is not DataLoader or data.batch_sampler is None:
        raise TypeError(
            f"This {type(data).__name__} cannot be rebuilt, since it is no plain DataLoader that "
            "makes batches: call with_starts on its data set, and build the loader from that."
        )
    settings: dict[str, Any] = {
        name: getattr(data, name, None) for name in inspect.signature(DataLoader).parameters
    }
    if data.batch_size is None:  # It was given a batch sampler, which excludes these.
        settings |= {"batch_size": 1, "sampler": None}
    else:
        settings["batch_sampler"] = None
    settings["dataset"] = _WithStarts(data.dataset, starts, _paired)
    settings["collate_fn"] = partial(_collated, data.collate_fn)
    return DataLoader(**settings)


class _WithStarts(Dataset[Any]):
    def __init__(self, dataset: Any, starts: Any, join: Callable[[Any, int], Any]) -> None:
        is_indexed = hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")
        if isinstance(dataset, IterableDataset) or not is_indexed:
            raise TypeError(
                f"A {type(dataset).__name__} has no indices to take the windows' positions from. "
                "Have it yield each window's start, or use the anomaly mask alone."
            )
        self.dataset, self._join = dataset, join
        self.starts = _indices(dataset) if starts is None else torch.as_tensor(starts).cpu()
        if self.starts.shape != (len(dataset),) or self.starts.is_floating_point():
            raise ValueError(
                f"starts must hold an integer for each of the {len(dataset)} items, not "
                f"{self.starts.dtype} of shape {list(self.starts.shape)}."
            )

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> Any:
        return self._join(self.dataset[index], int(self.starts[index]))


def _indices(dataset: Any) -> Tensor:
    if isinstance(dataset, Subset):
        return _indices(dataset.dataset)[torch.as_tensor(dataset.indices, dtype=torch.int64)]
    return torch.arange(len(dataset), device="cpu")


def _paired(item: Any, start: int) -> tuple[Any, int]:
    return item, start


def _collated(collate: Callable[[list[Any]], Any], pairs: list[tuple[Any, int]]) -> Any:
    """The loader's own collation sees the items that it always did."""
    items, starts = zip(*pairs, strict=True)
    return _joined(collate(list(items)), torch.tensor(starts))


def _joined(item: Any, start: int | Tensor) -> Any:
    if not isinstance(item, Mapping):
        return (*item, start) if isinstance(item, tuple | list) else (item, start)
    if "start" in item:
        raise ValueError('The items already have a key "start": rename it, or pass it as start=.')
    return {**item, "start": start}
