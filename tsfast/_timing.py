"""Times several calls in turns, so that a machine's changing speed affects them alike."""

import time
from collections.abc import Callable, Mapping

import torch

Call = Callable[[], object]


def now() -> float:
    """The time in seconds, once the GPU has finished its queued work."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def wall_seconds(call: Call) -> float:
    start = now()
    call()
    return now() - start


def time_in_turns(
    calls: Mapping[str, Call],
    seconds: float,
    min_rounds: int = 5,
    timer: Callable[[Call], float] = wall_seconds,
) -> dict[str, list[float]]:
    """Each call's samples, one for each round. Warming up is left to the caller.

    Rounds go on for `seconds`, and for at least `min_rounds`. `timer(call)` takes one sample.
    """
    samples: dict[str, list[float]] = {name: [] for name in calls}
    order, rounds, end = list(calls), 0, time.perf_counter() + seconds
    while rounds < min_rounds or time.perf_counter() < end:
        for name in order:
            samples[name].append(timer(calls[name]))
        order.reverse()  # So that no call always finds the caches as the same neighbour left them.
        rounds += 1
    return samples
