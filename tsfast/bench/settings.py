"""The settings that a user can give the cases, and the flags that spell them."""

import dataclasses
import fnmatch
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import torch

from .. import functional
from .cases import CASES, Case

SIZES = {
    "patch_len": "steps in a patch",
    "stride": "steps between patches",
    "d_model": "features of a token, of a hidden layer, or of a convolution's group",
    "kernel_size": "taps of a convolution or a moving average",
    "horizon": "steps that the step case forecasts",
    "head_features": "features of an attention head",
    "num_steps": "steps in the selective loss's tables",
}
SHARES = {
    "dropout": "rate, in the cases that have dropout or, if none does, that take it",
    "masked": "share of the masked MSE's elements that do not count",
    "ratio": "share that each of the selective loss's masks drops",
    "alpha": "weight of the newest step in the exponential average",
}
SHAPES = "shape", "mixer_shape"
NAMES = (*SHAPES, *SIZES, *SHARES, "mode", "input_grad", "transposed")
MODES = "train", "eval"
DTYPES = "float32", "tf32", "bfloat16", "float16"


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check(given: Mapping[str, Any]) -> None:
    def is_size(value: Any) -> bool:
        return isinstance(value, Integral) and int(value) > 0

    for name, value in given.items():
        if name not in NAMES:
            raise TypeError(f"there is no setting {name!r}: choose from {', '.join(NAMES)}")
        if name in SHAPES:
            is_right = isinstance(value, Sequence) and len(value) == 3 and all(map(is_size, value))
            expected = "three sizes above 0, such as 32,336,7"
        elif name in SIZES:
            is_right, expected = is_size(value), "a whole number above 0"
        elif name in SHARES:
            is_right = isinstance(value, Real) and 0 <= float(value) < 1
            expected = "at least 0 and under 1"
        else:
            choices = MODES if name == "mode" else (True, False)
            is_right, expected = value in choices, " or ".join(map(str, choices))
        if not is_right:
            raise ValueError(f"{flag(name)} must be {expected}, not {value!r}")


def choose(
    patterns: Sequence[str], given: Mapping[str, Any], dtype: str, device: str
) -> list[Case]:
    """The cases that match, with the `given` settings. Of those that become equal, one is kept."""
    named = []
    for pattern in patterns or ["*"]:
        if not (matches := fnmatch.filter(CASES, pattern)):
            cure = (
                "your own model needs --model"
                if ":" in pattern
                else f"choose from {', '.join(CASES)}"
            )
            raise ValueError(f"no case matches {pattern!r}: {cure}")
        named += [CASES[name] for name in matches]
    changes = dict(given)
    if "mode" in changes:
        changes["training"] = changes.pop("mode") == "train"
    has_dropout = any(case.dropout for case in named)
    unused, cases = set(changes) - {"shape", "transposed"}, []
    for case in named:
        own = {name: changes[name] for name in case.settings if name in changes}
        if has_dropout and not case.dropout:
            own.pop("dropout", None)
        shape, shaping = _shape(case, changes)
        unused -= {*own, *shaping}
        if own.get("head_features") and shape[2] % own["head_features"]:
            raise ValueError(f"--head-features must divide the {shape[2]} features of --shape")
        changed = dataclasses.replace(
            case,
            **own,
            shape=shape,
            transposed=changes.get("transposed", False),
            dtype=torch_dtype(dtype),
            tf32=dtype == "tf32",
            device=device,
        )
        cases.append(changed)
    for name in sorted(unused):
        name = "mode" if name == "training" else name
        warnings.warn(f"{flag(name)} is no setting of these cases: it has no effect", stacklevel=2)
    return list(dict.fromkeys(cases))


def torch_dtype(dtype: str) -> torch.dtype:
    return torch.float32 if dtype == "tf32" else getattr(torch, dtype)


def _shape(case: Case, given: Mapping[str, Any]) -> tuple[Any, Sequence[str]]:
    """The case's shape, and the settings that it came from. A mixer takes the step's tokens."""
    tokens = "shape", "patch_len", "stride", "d_model"
    if case.op != "patch_mixer":
        return tuple(given.get("shape", case.shape)), ()
    if "mixer_shape" in given or given.keys().isdisjoint(tokens):
        return tuple(given.get("mixer_shape", case.shape)), ("mixer_shape",)
    (batch, length, variables), patch_len, stride, d_model = (
        given.get(name, getattr(CASES["step"], name)) for name in tokens
    )
    return (batch * variables, functional.num_patches(length, patch_len, stride), d_model), tokens


def as_flags(case: Case) -> str:
    """Every setting, as the flags that repeat the case, and then what follows from them."""
    shape = "mixer_shape" if case.op == "patch_mixer" else "shape"
    words = [flag(shape), ",".join(map(str, case.shape))]
    for name, value in case.settings.items():
        if name == "training":
            words += ["--mode", "train" if value else "eval"]
        elif name == "input_grad":
            words += ["--input-grad" if value else "--no-input-grad"] if case.training else []
        else:
            words += [flag(name), str(value)]
    if case.transposed:
        words.append("--transposed")
    if case.precision != "float32":
        words += ["--dtype", case.precision]
    if case.op == "attention":
        words.append(f" # 2 layers, heads: {case.shape[2] // case.head_features}")
    elif case.op == "pointwise_conv1d":
        words.append(f" # groups: {case.shape[1] // case.d_model}")
    elif case.op == "depthwise_conv1d":
        words.append(" # with BatchNorm and GELU")
    return " ".join(words)
