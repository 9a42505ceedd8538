"""Turns what a model's latest call did into a report."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from torch import nn

from .. import classes, routing
from ..adapters import selection
from ..capture import NOTHING_TO_FUSE, Capture
from ..classes import route_of
from ..fused_graph import FusedGraph
from ..graph.site import Site
from . import prediction, timing
from .prediction import Finding
from .report import Entry, Report, Status


def report_on(model: nn.Module, example: timing.Example | None) -> Report:
    selections = selection.select_adapters(model)
    measured, subject = timing.measure(model, selections, example) if example else (None, model)
    calls = list(_latest_calls(subject))
    findings = list(prediction.of_layers_with_own_kernels(model, selections))
    seconds: Counter[str] = Counter()
    for path, capture, graphs in calls:
        if capture.refusal not in (None, NOTHING_TO_FUSE):
            findings.append(Finding(path, False, f"it runs its own code: {capture.refusal}"))
        for graph in graphs:
            seconds.update(graph.seconds)
            for site in graph.sites:
                findings += _of_site(path, graph, site)
    is_prediction = not calls and not example
    if is_prediction:
        findings += prediction.of_stock_layers(model, selections)

    layers = tuple(seconds.most_common())
    if measured:
        measured = replace(measured, layers=layers)
    dropout = [
        path
        for path, module in model.named_modules()
        if isinstance(module, nn.Dropout) and module.p and not route_of(type(module)).fuse_dropout
    ]
    return Report(_entries(model, findings), tuple(dropout), measured, is_prediction, layers)


def _latest_calls(
    module: nn.Module, path: str = "", since: int = 0
) -> Iterator[tuple[str, Capture, list[FusedGraph]]]:
    """The captures that took part in the model's latest call, each with its graphs that ran.

    That call began with the latest call of the outermost module that has a capture.
    """
    captures = vars(module).get(routing.CAPTURES, {}).values()
    since = since or min((capture.called_at for capture in captures), default=0)
    for capture in captures:
        if capture.called_at >= since:
            yield path, capture, [graph for graph in capture.graphs if graph.ran_at > since]
    for name, child in module.named_children():
        yield from _latest_calls(child, _joined(path, name), since)


def _joined(*paths: str) -> str:
    return ".".join(filter(None, paths))


def _of_site(root: str, graph: FusedGraph, site: Site) -> Iterator[Finding]:
    if site.latest is None:
        return
    path, op = _joined(root, graph.owner(site.match.nodes)), site.match.op
    if site.latest.backend != "reference":
        yield Finding(path, True, f"{op} on the {site.latest.backend} back end")
        return
    yield Finding(path, False, f"{op}: {site.latest.reason}")
    for inner in site.inner_sites:
        yield from (finding for finding in _of_site(root, graph, inner) if finding.runs_kernel)


def _entries(model: nn.Module, findings: list[Finding]) -> tuple[Entry, ...]:
    by_path: dict[str, list[Finding]] = {}
    for finding in dict.fromkeys(findings):
        by_path.setdefault(finding.path, []).append(finding)
    entries = []
    for path, module in model.named_modules():
        for _, runs_kernel, reason in by_path.get(path, ()):
            status: Status = "left"
            if runs_kernel:
                is_on = isinstance(module, classes.NATIVE_LAYERS) or _is_accelerated(model, path)
                status = "fused" if is_on else "fusable"
            entries.append(Entry(path, type(module).__name__, status, reason))
    return tuple(entries)


def _is_accelerated(model: nn.Module, path: str) -> bool:
    """A layer whose class `accelerate` never changes goes by the nearest module around it."""
    cls = type(model.get_submodule(path))
    if route_of(cls).original or classes.is_capturable(cls) or not path:
        return route_of(cls).original is not None
    return _is_accelerated(model, path.rpartition(".")[0])
