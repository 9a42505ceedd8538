"""A matched pattern at run time. Sizes are only known then, so each call chooses for itself."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn
from torch.fx import Graph, GraphModule

from ... import _compat, backends
from ...backends.limits import tensors_among
from . import dry_run, effects, rewrite
from .calls import is_tensor
from .pattern import Declined, Masks, Match, Rule

_MOST_SIGNATURES = 256


class Choice(NamedTuple):
    """What serves the calls of one signature: a kernel's back end, or "reference" and why."""

    backend: str
    reason: str
    run: Callable[..., Any]


class _Decided(Exception):
    """Stops a replacement at its op. It holds the back end and the reason from `worth_running`."""


def _decide_only(op: str, *arguments: Any, **options: Any) -> NoReturn:
    """Stands in for the op, to see the arguments that a replacement would give it."""
    tensors = [t for t in tensors_among((*arguments, *options.values())) if t.is_floating_point()]
    if not tensors or tensors[0] is not arguments[0] or any(t.numel() == 0 for t in tensors):
        raise _Decided("reference", "its input is empty, or is not floating point")
    x, dtypes = tensors[0], {tensor.dtype for tensor in tensors}
    if unknown := dtypes.difference(backends.STORAGE_DTYPES):
        raise _Decided("reference", f"the kernels do not store {unknown.pop()}")
    if len(dtypes) > 1 and (x.is_meta or not torch.is_autocast_enabled(x.device.type)):
        raise _Decided("reference", "its tensors differ in dtype")
    raise _Decided(*backends.worth_running(op, *arguments, in_graph=True, **options))


def _layout_key(given: Any) -> Hashable:
    if not isinstance(given, Tensor):
        return None
    return dry_run.layout_of(given), given.is_contiguous(), tuple(size == 1 for size in given.shape)


def runnable(graph: Graph) -> Callable[..., Any]:
    return GraphModule(nn.Module(), graph).forward


class Site:
    """The call site that replaces a match in a graph. It runs the kernel if that is worth it.

    Dynamo's guards fix the dtypes, the devices and torch's modes for each site.
    """

    def __init__(self, match: Match, later_rules: Sequence[Rule], masks: Masks) -> None:
        self.match, self.__name__ = match, f"fused_{match.op}"
        self.latest: Choice | None = None
        self.inner_sites: list[Site] = []  # The smaller patterns, for when this one runs no kernel.
        self._later_rules, self._masks = later_rules, masks
        self._choices: dict[Hashable, Choice] = {}
        self._corrections: dict[Hashable, dry_run.Corrections] = {}

        inputs, outputs = rewrite.site_inputs(match), rewrite.site_outputs(match)
        self._used_outputs = [match.outputs.index(output) for output in outputs]
        changed = [target for node in match.nodes for target in effects.written(node)]
        self._writes = bool(changed)
        self._written = [index for index, given in enumerate(inputs) if given in changed]
        end = effects.lifetime(match.nodes[-1]).position
        self._overwritable = [
            index
            for index, node in enumerate((*inputs, *outputs))
            if is_tensor(node) and effects.may_change(node, end)
        ]
        self._copied_back = [
            (index, inputs.index(target))
            for index, output in enumerate(outputs)
            if (target := effects.overwritten_input(output, match.nodes))
        ]

    def __call__(self, *inputs: Any) -> Any:
        self.latest = choice = self.choose(inputs)
        try:
            return choice.run(*inputs)
        except Declined as declined:
            self.latest = self._declined(str(declined))
        return self._fallback(*inputs)

    def choose(self, inputs: tuple[Any, ...]) -> Choice:
        if self.match.draws_mask and _compat.in_reentrant_checkpoint():
            # Its two passes differ in grad mode, so they could be captured differently.
            return self._declined("a reentrant checkpoint must draw the same masks twice")
        if self._writes and _compat.under_saved_tensors_hooks():
            # A checkpoint's second pass stops at the last saved tensor, which a kernel saves before
            # it writes. And there, autograd does not notice that a saved tensor was overwritten.
            return self._declined("a checkpoint must see the same writes in place as in stock code")
        signature = backends.signature((backends.requested(), backends.failures(), inputs))
        if choice := self._choices.get(signature):
            return choice
        if signature is None:
            return self._declined("a tensor is more than plain memory")
        try:
            choice = self._choose_anew(inputs)
        except Declined as declined:  # It may depend on values, so the next call asks again.
            return self._declined(str(declined))
        if len(self._choices) >= _MOST_SIGNATURES:
            self._choices.clear()
        self._choices[signature] = choice
        return choice

    def is_always_stock(self) -> bool:
        """Whether the latest call ran no kernel, and no other call of its signature would."""
        is_cached = any(choice is self.latest for choice in list(self._choices.values()))
        is_stock = self.latest is not None and self.latest.backend == "reference"
        return is_cached and is_stock and all(site.is_always_stock() for site in self.inner_sites)

    def _declined(self, reason: str) -> Choice:
        return Choice("reference", reason, self._fallback)

    def _choose_anew(self, inputs: tuple[Any, ...]) -> Choice:
        try:
            # Hides these calls from a checkpoint, whose second pass must save as many tensors.
            with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
                self._replace(functools.partial(_decide_only, self.match.op), inputs)
        except _Decided as answer:
            backend, reason = answer.args
        if backend == "reference":
            return self._declined(reason)
        try:
            return Choice(backend, reason, functools.partial(self.fused, self.corrections(inputs)))
        except (dry_run.Uncorrectable, ValueError, TypeError) as error:
            # The last two come from the op's own argument checks.
            return self._declined(str(error))

    def corrections(self, inputs: Sequence[Any]) -> dry_run.Corrections:
        """One dry run serves all sizes of inputs that are laid out alike."""
        key = backends.failures(), *map(_layout_key, inputs)
        if key not in self._corrections:
            if _compat.in_graph_capture():
                raise Declined("its first call came while a CUDA graph was being captured")
            self._corrections[key] = dry_run.find_corrections(
                self.stock, self._uncorrected, inputs, self._written, self._overwritable
            )
        return self._corrections[key]

    def _replace(self, op: Callable[..., Any], inputs: Sequence[Any]) -> list[Tensor]:
        results = self.match.replacement(op, *inputs[: len(self.match.inputs)])
        return [results[i] for i in self._used_outputs] if isinstance(results, tuple) else [results]

    def _uncorrected(self, *inputs: Any) -> list[Tensor]:
        return self._replace(self.match.function, inputs)

    def fused(self, corrections: dry_run.Corrections, *inputs: Any) -> list[Tensor]:
        """The replacement, corrected so that a caller cannot tell it from the stock calls."""
        operands = list(inputs)
        for index in corrections.cloned_inputs:
            operands[index] = inputs[index].clone()
        outputs = self._replace(self.match.function, operands)
        # A view that was made under `no_grad` could not be changed in place outside it.
        outputs = [output if output.requires_grad else output.detach() for output in outputs]
        for index, layout in corrections.copied_outputs:
            outputs[index] = layout.copy_of(outputs[index])
        for index, target in self._copied_back:
            outputs[index] = inputs[target].copy_(outputs[index])
        return outputs

    @functools.cached_property
    def stock(self) -> Callable[..., Any]:
        """The match's calls as they were."""
        return runnable(rewrite.extract(self.match))

    @functools.cached_property
    def _fallback(self) -> Callable[..., Any]:
        graph = rewrite.extract(self.match)
        found = rewrite.find_matches(graph, self._later_rules, lambda _: True, self._masks)
        self.inner_sites = [Site(*one, self._masks) for one in found]
        return runnable(rewrite.replace(graph, [(site.match, site) for site in self.inner_sites]))
