"""Advice on code that no adapter can take over, found from the names that it uses."""

import re

from torch import nn

from . import anatomy

_NORMALISATION_EDIT = """\
x, stats = tsfast.functional.revin_norm(x)  # x: [B, L, C]
y = tsfast.functional.revin_denorm(y, stats)  # y: [B, H, C]"""


def advise(module: nn.Module) -> list[tuple[str, str]]:
    """Give a reason, and perhaps an edit, for each thing in `module` that looks fusable."""
    names = anatomy.names_in_code(module)
    has_children = any(True for _ in module.children())
    advice = []
    if "unfold" in names:
        advice.append(_patching_advice(module))
    if has_children and {"mean", "var", "sqrt", "detach"} <= names:
        reason = (
            "it seems to normalise inline in a larger forward. If that is RevIN (biased variance, "
            "1e-5 under the root) and x needs no gradient, write instead:"
        )
        advice.append((reason, _NORMALISATION_EDIT))
    if not advice and re.search("revin|rinorm|patchmixerlayer", type(module).__name__.lower()):
        advice.append(("no adapter recognises its structure; see tsfast.register_adapter", ""))
    return advice


def _patching_advice(module: nn.Module) -> tuple[str, str]:
    if edit := patching_edit(module):
        return "it unfolds and projects inline. In place of the pad, unfold and projection:", edit
    if hasattr(module, "sequence_start"):
        return "the model returns these patches as `patch_input`, so they have to be made", ""
    return "it unfolds its input, but holds no nn.Linear that takes a patch", ""


def patching_edit(module: nn.Module) -> str:
    """The two lines that replace an inline pad, unfold and projection, or "" if there is none."""
    if "unfold" not in anatomy.names_in_code(module):
        return ""
    length = _setting(module, "patch_len", "patch_size", "patch_length")
    stride = _setting(module, "stride", "patch_stride") or length
    paths = [
        path
        for path, child in module.named_modules()
        if isinstance(child, nn.Linear) and length and child.in_features == getattr(module, length)
    ]
    if not paths:
        return ""
    projection = "self." + re.sub(r"\.(\d+)\b", r"[\1]", paths[0])
    pads = [child.padding for child in module.children() if isinstance(child, nn.ReplicationPad1d)]
    padding = tuple(pads[0]) if pads else (0, 0)
    return (
        f"weight, bias = {projection}.weight, {projection}.bias\n"
        f"x = tsfast.functional.patch_embed(x, weight, bias, stride=self.{stride}, "
        f"padding={padding})  # [B, L, C] -> [B, C, A, D]"
    )


def _setting(module: nn.Module, *names: str) -> str | None:
    return next((name for name in names if anatomy.has_settings(module, int, name)), None)
