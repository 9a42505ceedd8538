"""`benchmark`: checks what is asked for, and then measures it."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from .. import backends
from .._files import FilePath
from . import gpu, settings
from .cases import Case
from .changes import Baseline
from .environment import environment
from .measure import Result, has_kernels, identity, measure
from .progress import Show, progress_bar
from .report import Report
from .roofline import matmul_gflops
from .user import model as models


def benchmark(
    subject: str | Sequence[str] | nn.Module | Callable[[], Any] = (),
    example_args: Any = None,
    *,
    rival: Callable[..., Any] | None = None,
    compare: FilePath | None = None,
    compile: bool = True,
    seconds: float = 1.0,
    device: str | torch.device | None = None,
    dtype: str | torch.dtype | None = None,
    threads: int | None = None,
    backend: str | None = None,
    progress: bool = True,
    **settings: Any,
) -> Report:
    """Time tsfast's ops against stock PyTorch, or time your model: `tsfast bench` as a function.

    Values are checked first, and then the contenders are timed in turns. Your model and torch's
    generators are left as they were, but `torch.compiler.reset()` is called.

    Args:
        subject: The cases' names or patterns, by default all of them. Or a model, or a function
            that returns `(model, example_args)`, to time it eager, under `torch.compile`, after
            `accelerate`, and under `torch.compile(backend="tsfast")`.
        example_args: For a model: a tensor, a tuple of its arguments, or a dict of its keywords.
        rival: Your own form of the cases' op. It gets the input and the parameters by position,
            and those settings that it names by keyword. A wrong call's error lists them.
        compare: A file from `Report.save` or `--json`, to show what has changed since.
        compile: Include the contenders that `torch.compile` builds, which takes seconds for each.
        seconds: The time spent on each pass of a case, or of each version of a model.
        device: Where to run. By default a case is on a GPU if there is one, and a model stays put.
        dtype: "float32", "tf32", "bfloat16" or "float16". By default float32, or the model's own.
        threads: The CPU threads. By default, torch's setting.
        backend: tsfast's back end, as for `use_backend`.
        progress: Show how far the run has come, on standard error.
        **settings: The command's other flags, such as `shape=(64, 512, 21)`, `d_model=128` or
            `mode="eval"`. A model takes only `mode`.

    Returns:
        A `Report`, which prints as a table and has `results`, `regressions` and `save(path)`.

    Raises:
        TypeError: A setting is unknown, or `subject` is of another type.
        ValueError: A case, a setting or the file is wrong, your code raises, or values disagree.
        OSError: `compare` cannot be read.

    Examples:
        >>> def layer_norm(x, weight, bias):
        ...     variance, mean = torch.var_mean(x, 2, correction=0, keepdim=True)
        ...     return (x - mean) * (variance + 1e-5).rsqrt() * weight + bias
        >>> quickly = {"compile": False, "seconds": 0, "progress": False}
        >>> report = tsfast.benchmark("layer-norm", rival=layer_norm, shape=(8, 42, 16), **quickly)
        >>> report.results[0]["passes"]["forward"]["ms"]["yours"] > 0
        True
    """
    run = Run(subject, example_args, rival, compare, device, dtype, settings)
    return run.measure(compile, seconds, threads, backend, progress)


class Run:
    """Either `cases` or a `model`. If an error ends the run, `report` has what was finished."""

    def __init__(
        self,
        subject: Any,
        example_args: Any,
        rival: Callable[..., Any] | None,
        compare: FilePath | None,
        device: str | torch.device | None,
        dtype: str | torch.dtype | None,
        given: dict[str, Any],
    ) -> None:
        settings.check(given)
        precision = str(dtype or "float32").removeprefix("torch.")
        if precision not in settings.DTYPES:
            raise ValueError(f"--dtype must be one of {', '.join(settings.DTYPES)}, not {dtype}")
        self.rival, self.cases, self.model = rival, list[Case](), None
        self.modes = [given["mode"]] if "mode" in given else list(models.PASSES)
        if callable(subject):
            if unfit := [*given.keys() - {"mode"}, *["rival"] * (rival is not None)]:
                raise ValueError(f"{settings.flag(unfit[0])} is for the cases, not for a model")
            converted = settings.torch_dtype(precision) if dtype else None
            self.model = models.subject_of(subject, example_args, _usable(device), converted)
            self.device, identities = self.model.device, [self.model.identity()]
            precision = precision if dtype else str(self.model.dtype).removeprefix("torch.")
        else:
            self.device = _usable(device) or ("cuda" if torch.cuda.is_available() else "cpu")
            self.cases = _cases(subject, example_args, rival, given, precision, self.device)
            identities = [identity(case) for case in self.cases]
        if precision == "tf32" and not gpu.is_gpu(self.device):
            raise ValueError("only a GPU has TF32 products: use --dtype float32")
        self.baseline = None if compare is None else Baseline(compare)
        if self.baseline and not any(map(self.baseline.find, identities)):
            raise ValueError(
                f"{compare} has no result for {identities[0]['name']} with these settings: repeat "
                "the command that stored it"
            )
        self.report = Report({"device": self.device, "dtype": precision}, _baseline=self.baseline)

    def measure(
        self, compiled: bool, seconds: float, threads: int | None, backend: str | None, shown: bool
    ) -> Report:
        if not 0 <= seconds < math.inf:
            raise ValueError(f"--seconds must be 0 or more, not {seconds}")
        report, tf32 = self.report, self.report.environment["dtype"] == "tf32"
        options: dict[str, Any] = {
            "compiled": compiled,
            "seconds": seconds,
            "is_surprising": self._has_changed,
        }
        with _borrowed(threads, backend):
            report.environment = environment(self.device) | report.environment
            with progress_bar(len(self.cases or self.modes), shown) as show:
                if self.model:
                    measured = models.measure(self.model, self.modes, tf32, show, **options)
                    report.results.append(measured)
                self._measure_cases(show, options)
            with gpu.tf32(tf32):
                report.matmul_gflops = matmul_gflops(self.device, seconds / 4)
        return report

    def _measure_cases(self, show: Show, options: dict[str, Any]) -> None:
        for done, case in enumerate(self.cases):
            progress = partial(show, done, case.name)
            try:
                self.report.results.append(
                    measure(case, **options, progress=progress, rival=self.rival)
                )
            except RuntimeError as error:
                if isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error):
                    raise ValueError(
                        f"{case.name} does not fit in memory: use a smaller --shape"
                    ) from None
                raise

    def _has_changed(self, result: Result) -> bool:
        """A change has to show twice, since a neighbour's burst of work can last a whole timing."""
        return self.baseline is not None and any(self.baseline.changes(result))


def _cases(
    subject: Any, example_args: Any, rival: Any, given: dict[str, Any], dtype: str, device: str
) -> list[Case]:
    patterns = [subject] if isinstance(subject, str) else subject
    are_names = isinstance(patterns, Sequence) and all(isinstance(one, str) for one in patterns)
    if not are_names or example_args is not None or not (rival is None or callable(rival)):
        raise TypeError(
            "benchmark takes cases' names and a rival function, or a model and its args"
        )
    cases = settings.choose(patterns, given, dtype, device)
    if rival is not None and len({case.op for case in cases}) > 1:
        raise ValueError("a rival computes one op: name the case that it enters, such as revin")
    return [case for case in cases if patterns or has_kernels(case)]


def _usable(device: str | torch.device | None) -> str | None:
    if device is None:
        return None
    try:
        torch.ones(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"cannot use --device {device} ({cause}): try --device cpu") from error
    return str(device)


@contextlib.contextmanager
def _borrowed(threads: int | None, backend: str | None) -> Iterator[None]:
    """Sets the process up for a run, and then leaves it as a notebook had it."""
    if threads is not None and (not isinstance(threads, int) or threads < 1):
        raise ValueError(f"--threads must be a whole number above 0, not {threads!r}")
    with contextlib.ExitStack() as stack:
        stack.enter_context(backends.use_backend(backend or backends.requested()))
        stack.enter_context(torch.random.fork_rng(range(torch.cuda.device_count())))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(warnings.catch_warnings())
        if threads:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
        yield
