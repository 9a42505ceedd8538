"""Every public name says what its arguments are, and the docstrings' examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest
import torch

import tsfast

from .released.subjects import public_names

WITH_EXAMPLES = (
    *("RevIN", "PatchEmbed", "PatchMixerLayer", "SelectiveLoss", "accelerate", "explain"),
    *("use_backend", "revin_norm", "PatchMixer", "NBeats", "train", "benchmark"),
)


def public_objects():
    """Each public function and class, and the methods and properties that tsfast gives those."""
    found = {
        path.rpartition(".")[2]: value
        for path, value in public_names()
        if not inspect.ismodule(value)
    }
    for name, cls in list(found.items()):
        for owner in cls.__mro__ if inspect.isclass(cls) else ():
            if owner.__module__.startswith("tsfast"):
                for key, member in vars(owner).items():
                    is_code = inspect.isroutine(member) or isinstance(member, property)
                    if is_code and key[0] != "_" and key != "extra_repr":
                        found.setdefault(f"{name}.{key}", getattr(cls, key))
    return found


PUBLIC = public_objects()


def parameters(value):
    if isinstance(value, property) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = inspect.signature(value).parameters
    return [name for name in names if name != "self" and name[0] != "_"]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_describes_each_argument_and_the_result(name):
    value = PUBLIC[name]
    assert value.__doc__
    described = re.findall(r"^ +\*{0,2}(\w+): ", inspect.cleandoc(value.__doc__), re.MULTILINE)
    assert [one for one in parameters(value) if one not in described] == []
    if inspect.isroutine(value) and parameters(value) and name != "use_backend":
        gives_nothing = inspect.signature(value).return_annotation in (None, "None")
        assert gives_nothing or "Returns:" in value.__doc__


@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if name in WITH_EXAMPLES or ">>>" in str(PUBLIC[name].__doc__)]
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "tsfast": tsfast}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
