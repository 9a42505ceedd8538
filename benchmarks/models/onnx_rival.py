"""A model's inference in ONNX Runtime."""

import copy
import tempfile
from collections.abc import Callable
from typing import Any

import onnxruntime
import torch
from cases import Case
from torch import Tensor, nn


class _Forecaster(nn.Module):
    def __init__(self, case: Case) -> None:
        super().__init__()
        self.model, self.forecast = copy.deepcopy(case.model), case.forecast

    def forward(self, x: Tensor) -> Tensor:
        return self.forecast(self.model, x)


def exported(case: Case, x: Tensor) -> Callable[[], Tensor]:
    """The forecast for x. The export sees other values, so a branch on them will show."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    # Spinning threads would slow down the contender whose turn is next.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    model, example = _Forecaster(case).eval(), (torch.randn_like(x),)

    def load(**exporter: Any) -> Any:
        with tempfile.TemporaryDirectory() as folder, torch.no_grad():
            torch.onnx.export(model, example, f"{folder}/model.onnx", verbose=False, **exporter)
            return onnxruntime.InferenceSession(f"{folder}/model.onnx", options)

    try:
        session = load(dynamo=False)
    except Exception:  # The newer exporter is much slower, and knows other operators.
        session = load(dynamo=True)
    inputs = {session.get_inputs()[0].name: x.numpy()}
    return lambda: torch.from_numpy(session.run(None, inputs)[0])
