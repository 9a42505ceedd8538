"""The parts of `tsfast check --report` beside the checks: a short bench, and text fit to share."""

import contextlib
import dataclasses
import getpass
import platform
import re
import sys
import time
from pathlib import Path

import torch

from .. import backends
from ..bench.cases import CASES, Case
from ..bench.measure import Result, has_kernels, measure
from ._attempts import Outcome, Worker

_BENCH_SECONDS = 180
# The most telling come first, since compiling their kernels may leave no time for the last.
_BENCH_CASES = (
    *("step", "mixer", "revin", "embed-dropout", "selective"),
    *("attention", "feed-forward", "depthwise", "decompose"),
)
_FOLDERS = re.compile(r"(?<![\w.:/])(?:[A-Za-z]:)?[/\\](?:[^\s/\\]+[/\\])+")


def anonymous(message: str) -> str:
    """An error or a warning without folders, and without the names of the user and the host."""
    host = platform.node()
    names = [host, host.partition(".")[0]]
    with contextlib.suppress(OSError, KeyError, ImportError, RuntimeError):  # There may be none.
        names.append(getpass.getuser())
        message = message.replace(f"{Path.home()}/", "/~/")
        names.append(Path.home().name)
    message = _FOLDERS.sub(".../", message)
    for name in sorted(filter(None, names), key=len, reverse=True):
        word = rf"(?<![^\W_]){re.escape(name)}(?![^\W_])"
        message = re.sub(word, "<name>", message, flags=re.IGNORECASE)
    return message


def bench_cases(device: torch.device) -> list[Case]:
    """On a GPU in two precisions. On a CPU in float32, with an eighth of each batch."""
    is_gpu, cases = device.type == "cuda", []
    for dtype in (torch.float32, torch.bfloat16) if is_gpu else (torch.float32,):
        for name in _BENCH_CASES:
            batch, rows, columns = CASES[name].shape
            shape = batch if is_gpu else batch // 8, rows, columns
            case = dataclasses.replace(CASES[name], shape=shape, dtype=dtype, device=str(device))
            cases.append(case)
    return list(filter(has_kernels, cases))


def _measure(case: Case, backend: str) -> Result:
    with backends.use_backend(backend):
        return measure(case, compiled=False, seconds=0.5)


def bench(worker: Worker, cases: list[Case], backend: str) -> list[Outcome]:
    """The outcomes of as many of the cases as there is time for."""
    outcomes, end = [], time.monotonic() + _BENCH_SECONDS
    for number, case in enumerate(cases, 1):
        print(f"[{number}/{len(cases)}] timing {case.name}", file=sys.stderr, flush=True)
        outcome = worker.attempt(_measure, case, backend, seconds=max(end - time.monotonic(), 0))
        if outcome.error and time.monotonic() >= end:
            break
        outcomes.append(outcome)
    return outcomes
