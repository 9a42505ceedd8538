import pytest
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    Subset,
    TensorDataset,
    random_split,
)

from tsfast.selective import with_starts


def windows(count=20):
    """Each target's first value is its own step."""
    steps = torch.arange(count + 3.0).unfold(0, 4, 1)[..., None]
    return TensorDataset(steps - 4, steps)


def assert_starts_match(loader, count):
    batches = list(loader)
    assert sum(len(start) for *_, start in batches) == count
    assert all(start.tolist() == y[:, 0, 0].tolist() for _, y, start in batches)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"batch_size": 6, "shuffle": True}, 20),
        ({"batch_size": 6, "shuffle": True, "drop_last": True}, 18),
        ({"batch_sampler": BatchSampler([7, 3, 9], 2, False)}, 3),
        ({"batch_size": 6, "num_workers": 1, "persistent_workers": True}, 20),
    ],
)
def test_a_loader_keeps_its_settings(options, count):
    loader = DataLoader(windows(), **options)
    assert_starts_match(with_starts(loader), count)
    assert len(with_starts(loader)) == len(loader) and len(next(iter(loader))) == 2


def test_a_seed_gives_the_same_batches_as_before():
    loader = DataLoader(windows(), 6, shuffle=True)
    torch.manual_seed(3)
    before = [y for _, y in loader]
    torch.manual_seed(3)
    torch.testing.assert_close([y for _, y, _ in with_starts(loader)], before)


def test_the_sampler_is_the_same_object():
    sampler = DistributedSampler(windows(), 2, 1)
    loader = with_starts(DataLoader(windows(), 4, sampler=sampler))
    assert loader.sampler is sampler
    assert_starts_match(loader, 10)


def test_a_subset_gives_its_places_in_the_whole():
    part = Subset(random_split(windows(), [15, 5])[0], [9, 2, 4])
    assert_starts_match(DataLoader(with_starts(part), 2), 3)
    assert_starts_match(with_starts(DataLoader(part, 2)), 3)


def test_the_users_collation_sees_its_own_items():
    def collate(items):
        return {"y": torch.stack([y for _, y in items])}

    (batch,) = with_starts(DataLoader(windows(3), 3, collate_fn=collate), range(0, 12, 4))
    assert batch["start"].tolist() == [0, 4, 8] and batch["y"].shape == (3, 4, 1)


def test_each_kind_of_item():
    assert list(with_starts([{"a": 1}, (2, 3), 4])) == [{"a": 1, "start": 0}, (2, 3, 1), (4, 2)]


class Stream(IterableDataset):
    def __iter__(self):
        yield 1


@pytest.mark.parametrize(
    ("error", "words", "call"),
    [
        (TypeError, "anomaly mask alone", lambda: with_starts(DataLoader(Stream()))),
        (TypeError, "no indices", lambda: with_starts(iter([1]))),
        (TypeError, "on its data set", lambda: with_starts(DataLoader(windows(), None))),
        (ValueError, "each of the 20 items", lambda: with_starts(windows(), [1, 2])),
        (ValueError, "an integer", lambda: with_starts(windows(1), [0.5])),
        (ValueError, "already have", lambda: with_starts([{"start": 5}])[0]),
    ],
)
def test_bad_input(error, words, call):
    with pytest.raises(error, match=words):
        call()
