"""Runs calls that may fail, and says how they did."""

import multiprocessing
import signal
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch


class Outcome(NamedTuple):
    """A call's result or else its error, and the warnings that it gave."""

    result: Any
    error: str = ""
    warnings: tuple[str, ...] = ()


def attempt(function: Callable[..., Any], *args: Any) -> Outcome:
    result, error = None, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            result = function(*args)
        except Exception as raised:  # One kernel's failure must not hide the others'.
            error = str(raised).strip().partition("\n")[0] or type(raised).__name__
    return Outcome(result, error, tuple(str(one.message) for one in caught))


def _serve(connection: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C, and ends this.
    while True:
        outcome = attempt(*connection.recv())
        # After an illegal access, a GPU refuses all further work of the process.
        is_spoiled = torch.cuda.is_initialized() and bool(attempt(torch.cuda.synchronize).error)
        connection.send((outcome, is_spoiled))


class Worker:
    """Attempts calls in another process, and replaces it if a kernel ends, hangs or spoils it."""

    def __init__(self) -> None:
        self._process: Any = None

    def attempt(self, function: Callable[..., Any], *args: Any, seconds: float = 600) -> Outcome:
        if self._process is None:
            self._start()
        try:
            self._connection.send((function, *args))
            if self._connection.poll(seconds):
                outcome, is_spoiled = self._connection.recv()
            else:
                outcome, is_spoiled = Outcome(None, f"it was stopped after {seconds:.0f} s"), True
        except (EOFError, OSError):
            self._process.join()
            error = f"its process ended with status {self._process.exitcode}"
            outcome, is_spoiled = Outcome(None, error), True
        if is_spoiled:
            self.close()
        return outcome

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork.
        self._connection, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs,), daemon=True)
        process.start()
        theirs.close()
        self._process = process

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            self._process = None
