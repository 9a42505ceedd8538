"""Gives the API reference TrainConfig's docstring and defaults, which exist only after import."""

import inspect
from typing import Any

import griffe

from tsfast.training import TrainConfig


class TrainConfigAsImported(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        documented = pkg["training.config.TrainConfig"]
        documented.docstring.value = inspect.getdoc(TrainConfig)
        parameters = documented["__init__"].parameters
        del parameters["_unset"]
        for name, parameter in inspect.signature(TrainConfig).parameters.items():
            parameters[name].default = "{}" if name == "model_args" else repr(parameter.default)
