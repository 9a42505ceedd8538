"""Turns a module into the bytes of an ONNX or a .pt2 file, and runs those bytes."""

import contextlib
import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.export import Dim, ExportedProgram

from ..._extras import require
from ..._files import FilePath
from .graph import Graph

Arrays = Mapping[str, np.ndarray]
Runner = Callable[[Arrays], list[np.ndarray]]

_PT2_METADATA = "metadata.json"
_LARGEST_ONNX = 2**31 - 2**24  # Protobuf's limit, less room for the graph.


class Format(NamedTuple):
    serialize: Callable[[Graph, Arrays, Mapping[str, Any]], bytes]
    load: Callable[[bytes], Runner]


def format_of(path: FilePath) -> Format:
    suffix = Path(path).suffix.lower()
    if suffix == ".pt2":
        return Format(_pt2_bytes, _load_pt2)
    if suffix != ".onnx":
        raise ValueError(f"cannot tell how to export {path}: end its name in .onnx or .pt2")
    for module in ("onnx", "onnxscript", "onnxruntime"):
        require(module, "export")
    return Format(_onnx_bytes, _load_onnx)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporters' remarks are about tsfast's code, and the file is checked afterwards."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)


def _traced(graph: Graph, example: Arrays) -> tuple[ExportedProgram, dict[str, Any]]:
    batch = Dim("batch")
    shapes = {name: {0: batch} for name in example}
    first, *others = ((name, torch.tensor(values)) for name, values in example.items())
    program = torch.export.export(graph, (first[1],), dict(others), dynamic_shapes=shapes)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It names the folders of this machine.
    return program, shapes


def _pt2_bytes(graph: Graph, example: Arrays, metadata: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    with _quiet():
        program = _traced(graph, example)[0]
        torch.export.save(program, buffer, extra_files={_PT2_METADATA: json.dumps(metadata)})
    return buffer.getvalue()


def _load_pt2(content: bytes) -> Runner:
    with _quiet():
        module = torch.export.load(io.BytesIO(content)).module()

    def run(arrays: Arrays) -> list[np.ndarray]:
        tensors = {name: torch.tensor(values) for name, values in arrays.items()}
        outputs = module(tensors.pop("history"), **tensors)
        return [one.numpy() for one in (outputs if isinstance(outputs, tuple) else (outputs,))]

    return run


def _onnx_bytes(graph: Graph, example: Arrays, metadata: Mapping[str, Any]) -> bytes:
    if sum(parameter.nbytes for parameter in graph.parameters()) > _LARGEST_ONNX:
        raise ValueError("the model is over ONNX's limit of 2 GB for one file: export it as .pt2")
    with _quiet():
        program, shapes = _traced(graph, example)
        names: Any = {"input_names": list(example), "output_names": graph.output_names}
        converted: Any = torch.onnx.export(program, **names, dynamic_shapes=shapes, verbose=False)
    converted.model.metadata_props.update({k: json.dumps(v) for k, v in metadata.items()})
    model = converted.model_proto
    for node in model.graph.node:
        node.ClearField("metadata_props")  # Likewise.
    return model.SerializeToString()


def _load_onnx(content: bytes) -> Runner:
    runtime = require("onnxruntime", "export")
    options = runtime.SessionOptions()
    options.log_severity_level = 3  # Errors only.
    session = runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return lambda arrays: session.run(None, dict(arrays))
