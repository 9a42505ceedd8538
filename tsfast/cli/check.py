"""Compare every available back end with the reference on this machine.

Outputs, gradients and running statistics are compared in float32, bfloat16 and float16, and on a
GPU in TF32. The errors shown are relative to each tensor's norm. The exit status is 1 if one is
too large, or if a kernel fails.

With --report, a bench of at most three minutes follows, and the file gets all the results, with
the versions, the device and its driver. It holds no user name, host name or folder.

example:
  tsfast check --report tsfast-report.txt
"""

import argparse
from collections.abc import Callable

import torch

from .. import backends
from .._files import atomic_write, check_writable
from ..bench import agreement
from ..bench.cases import Case
from ..bench.environment import availability, devices, environment
from ..bench.table import align, render
from ..bench.values import tolerance
from . import _report
from ._attempts import Outcome, Worker, attempt


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--backend", choices=list(backends.FUSED), help="check only this one")
    add("--report", metavar="FILE", help="also run a short bench, and write it all to this file")


class _Log:
    """Prints lines and keeps them. `clean` is for text that comes from elsewhere."""

    def __init__(self, clean: Callable[[str], str]) -> None:
        self.clean = clean
        self.lines: list[str] = []
        self.failures: list[str] = []
        self._warnings: list[str] = []

    def say(self, line: str = "") -> None:
        self.lines.append(line)
        print(line, flush=True)

    def row(self, label: str, cells: list[str]) -> None:
        self.say(f"{label:<30}" + "".join(f"{cell:>12}" for cell in cells))

    def note(self, source: str, case: Case, fault: str, outcome: Outcome) -> None:
        self._warnings += [f"warning: {self.clean(message)}" for message in outcome.warnings]
        if fault:
            self.failures.append(f"{source}: {case.name} {case.describe()}: {self.clean(fault)}")

    def say_notes(self) -> None:
        for line in (*dict.fromkeys(self._warnings), *self.failures):
            self.say(line)


def _check(backend: str, device: torch.device, log: _Log, run: Callable[..., Outcome]) -> None:
    log.row(f"{backend} on {device}", list(agreement.variants(device)))
    for variants in agreement.cases(device, backend):
        cells = []
        for case in variants:
            outcome = run(agreement.disagreement, case, backend)
            (error, where), limit = outcome.result or (0, ""), tolerance(case)
            fault = outcome.error
            if error > limit:
                fault = f"{where} is off by {error:.1e}, over {limit:.1e}"
            cells.append("FAILED" if fault else f"{error:.1e}")
            log.note(backend, case, fault, outcome)
        log.row(f"  {variants[0].name}", cells)
    log.say()


def _check_all(only: str | None, log: _Log, run: Callable[..., Outcome]) -> list[str]:
    """Returns what was checked."""
    checked = []
    for backend in [only] if only else backends.FUSED:
        usable, reason = availability(backend)
        if not usable:
            log.say(f"{backend} is skipped: {log.clean(reason)}\n")
        for device in usable:
            _check(backend, device, log, run)
            checked.append(f"{backend} on {device}")
    return checked


def _bench(only: str | None, log: _Log, worker: Worker) -> None:
    cases = _report.bench_cases((availability(only)[0] if only else devices())[-1])
    outcomes = _report.bench(worker, cases, only or "auto")
    for case, outcome in zip(cases, outcomes, strict=False):
        log.note("bench", case, outcome.error, outcome)
    if results := [outcome.result for outcome in outcomes if outcome.result]:
        log.say(f"{render(results)}\n")
    if left := cases[len(outcomes) :]:
        names = ", ".join(f"{case.name} {case.describe()}" for case in left)
        log.say(f"The bench ran out of time before: {names}.\n")


def _conclude(log: _Log, checked: list[str]) -> int:
    log.say_notes()
    if log.failures:
        log.say(f"{len(log.failures)} checks FAILED. TSFAST_BACKEND=reference avoids the kernels.")
    elif checked:
        log.say(f"In agreement with the reference: {', '.join(checked)}.")
    else:
        log.say("Nothing was checked: only the reference is available.")
    return 1 if log.failures else 0


def _run_with_report(only: str | None, path: str) -> int:
    check_writable(path)
    log, worker = _Log(_report.anonymous), Worker()
    try:
        log.say(align([[name, str(value)] for name, value in environment().items()], 2) + "\n")
        checked = _check_all(only, log, worker.attempt)
        _bench(only, log, worker)
        return _conclude(log, checked)
    except BaseException:  # Ctrl-C does not cost the results so far.
        log.lines += [*log.failures, "The run was cut short here."]
        raise
    finally:
        worker.close()
        with atomic_write(path) as file:
            file.write("".join(f"{line}\n" for line in log.lines).encode(errors="replace"))


def run(args: argparse.Namespace) -> int:
    if args.backend and (reason := availability(args.backend)[1]):
        raise backends.BackendError(f"the {args.backend} back end is unavailable: {reason}")
    if args.report is not None:
        return _run_with_report(args.backend, args.report)
    log = _Log(str)
    return _conclude(log, _check_all(args.backend, log, attempt))
