"""A matched pattern at run time. Sizes are only known then, so each call chooses for itself."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn
from torch.fx import Graph, GraphModule, Node

from ... import _compat, backends, functional
from ...backends.limits import tensors_among
from . import effects, rewrite, trial
from .calls import is_tensor
from .pattern import Declined, Match, Rule

_MOST_SIGNATURES = 256


class Outcome(NamedTuple):
    """What serves the calls of one signature: a kernel's back end, or "reference" and why."""

    backend: str
    reason: str
    run: Callable[..., Any]


class _Answered(Exception):
    """Stops a replacement at its op, with `worth_running`'s answer."""


def _ask(op: str, *arguments: Any, **options: Any) -> NoReturn:
    tensors = [t for t in tensors_among((*arguments, *options.values())) if t.is_floating_point()]
    if not tensors or tensors[0] is not arguments[0] or any(t.numel() == 0 for t in tensors):
        raise _Answered("reference", "its input is empty, or is not floating point")
    x, dtypes = tensors[0], {tensor.dtype for tensor in tensors}
    if unknown := dtypes.difference(backends.STORAGE_DTYPES):
        raise _Answered("reference", f"the kernels do not store {unknown.pop()}")
    if len(dtypes) > 1 and (x.is_meta or not torch.is_autocast_enabled(x.device.type)):
        raise _Answered("reference", "its tensors differ in dtype")
    raise _Answered(*backends.worth_running(op, *arguments, in_graph=True, **options))


def _layout_class(given: Any) -> Hashable:
    if not isinstance(given, Tensor):
        return None
    return trial.layout_of(given), given.is_contiguous(), tuple(size == 1 for size in given.shape)


def runnable(graph: Graph) -> Callable[..., Any]:
    return GraphModule(nn.Module(), graph).forward


class Site:
    """Stands in a graph for a match's calls. It runs the kernel if that is worth it.

    Dynamo's guards fix the dtypes, the devices and torch's modes for each site.
    """

    def __init__(
        self, match: Match, later_rules: Sequence[Rule], fuses_dropout: Callable[[Node], bool]
    ) -> None:
        self.match, self.__name__ = match, f"fused_{match.op}"
        self.latest: Outcome | None = None
        self.parts: list[Site] = []  # The smaller patterns within, for when this one declines.
        self._later_rules, self._fuses_dropout = later_rules, fuses_dropout
        self._outcomes: dict[Hashable, Outcome] = {}
        self._corrections: dict[Hashable, trial.Corrections] = {}

        inputs, outputs = rewrite.site_inputs(match), rewrite.site_outputs(match)
        self._wanted = [match.outputs.index(output) for output in outputs]
        changed = [target for node in match.nodes for target in effects.written(node)]
        self._writes = bool(changed)
        self._written = [place for place, given in enumerate(inputs) if given in changed]
        end = effects.lifetime(match.nodes[-1]).place
        self._exposed = [
            place
            for place, node in enumerate((*inputs, *outputs))
            if is_tensor(node) and effects.may_change(node, end)
        ]
        self._copied_back = [
            (place, inputs.index(target))
            for place, output in enumerate(outputs)
            if (target := effects.overwritten_input(output, match.nodes))
        ]

    def __call__(self, *inputs: Any) -> Any:
        self.latest = outcome = self.outcome(inputs)
        try:
            return outcome.run(*inputs)
        except Declined as declined:
            self.latest = self._declined(str(declined))
        return self._fallback(*inputs)

    def outcome(self, inputs: tuple[Any, ...]) -> Outcome:
        if self.match.draws and _compat.in_reentrant_checkpoint():
            # Its two passes differ in grad mode, so they could be captured differently.
            return self._declined("a reentrant checkpoint must draw the same masks twice")
        if self._writes and _compat.under_saved_tensors_hooks():
            # A checkpoint's second pass stops at the last saved tensor, which a kernel saves before
            # it writes. And there, autograd does not notice that a saved tensor was overwritten.
            return self._declined("a checkpoint must see the same writes in place as in stock code")
        signature = backends.signature((backends.requested(), inputs))
        if outcome := self._outcomes.get(signature):
            return outcome
        if signature is None:
            return self._declined("a tensor is more than plain memory")
        try:
            outcome = self._choose(inputs)
        except Declined as declined:  # It may rest on values, so the next call asks again.
            return self._declined(str(declined))
        if len(self._outcomes) >= _MOST_SIGNATURES:
            self._outcomes.clear()
        self._outcomes[signature] = outcome
        return outcome

    def is_idle(self) -> bool:
        """Whether the latest call ran no kernel, and no other call of its signature would."""
        is_settled = any(outcome is self.latest for outcome in list(self._outcomes.values()))
        is_stock = self.latest is not None and self.latest.backend == "reference"
        return is_settled and is_stock and all(part.is_idle() for part in self.parts)

    def _declined(self, reason: str) -> Outcome:
        return Outcome("reference", reason, self._fallback)

    def _choose(self, inputs: tuple[Any, ...]) -> Outcome:
        try:
            # A checkpoint counts what is saved, and this happens only in its first pass.
            with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
                self._replace(functools.partial(_ask, self.match.op), inputs)
        except _Answered as answer:
            backend, reason = answer.args
        if backend == "reference":
            return self._declined(reason)
        try:
            return Outcome(backend, reason, functools.partial(self.fused, self.corrections(inputs)))
        except (trial.Unlike, ValueError, TypeError) as error:  # The op's own checks raise these.
            return self._declined(str(error))

    def corrections(self, inputs: Sequence[Any]) -> trial.Corrections:
        """One trial serves all sizes of inputs that are laid out alike."""
        key = tuple(map(_layout_class, inputs))
        if key not in self._corrections:
            if _compat.in_graph_capture():
                raise Declined("its first call came while a CUDA graph was being captured")
            runs = self.stock, self._uncorrected
            self._corrections[key] = trial.compare(*runs, inputs, self._written, self._exposed)
        return self._corrections[key]

    def _replace(self, op: Callable[..., Any], inputs: Sequence[Any]) -> list[Tensor]:
        results = self.match.replacement(op, *inputs[: len(self.match.inputs)])
        return [results[i] for i in self._wanted] if isinstance(results, tuple) else [results]

    def _uncorrected(self, *inputs: Any) -> list[Tensor]:
        return self._replace(getattr(functional, self.match.op), inputs)

    def fused(self, corrections: trial.Corrections, *inputs: Any) -> list[Tensor]:
        """The replacement, made to pass for the stock calls."""
        private = list(inputs)
        for place in corrections.cloned_inputs:
            private[place] = inputs[place].clone()
        outputs = self._replace(getattr(functional, self.match.op), private)
        # A view that was made under `no_grad` could not be changed in place outside it.
        outputs = [output if output.requires_grad else output.detach() for output in outputs]
        for place, layout in corrections.copied_outputs:
            outputs[place] = layout.copy_of(outputs[place])
        for place, target in self._copied_back:
            outputs[place] = inputs[target].copy_(outputs[place])
        return outputs

    @functools.cached_property
    def stock(self) -> Callable[..., Any]:
        """The match's calls as they were."""
        return runnable(rewrite.extract(self.match))

    @functools.cached_property
    def _fallback(self) -> Callable[..., Any]:
        graph = rewrite.extract(self.match)
        found = rewrite.find_matches(graph, self._later_rules, lambda _: True, self._fuses_dropout)
        self.parts = [Site(*one, self._fuses_dropout) for one in found]
        return runnable(rewrite.replace(graph, [(site.match, site) for site in self.parts]))
