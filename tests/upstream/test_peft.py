import copy

import pytest
import torch

import tsfast
from tests.fusion.comparing import assert_same_step
from tests.fusion.layers import FAMILIES

peft = pytest.importorskip("peft")

REVIN = FAMILIES["revin"][2]


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize(
    ("family", "lora", "saved"),
    [("patchtst", ["W_P"], ["revin_layer"]), ("scaled-patches", ["patcher"], None)],
)
def test_peft_wrappers_are_called_as_modules(family, lora, saved, when):
    build, make_input, _ = FAMILIES[family]
    own = build()
    fused = copy.deepcopy(own) if when == "before" else tsfast.accelerate(copy.deepcopy(own))
    for model in (own, fused):
        torch.manual_seed(2)
        config = peft.LoraConfig(
            r=2, target_modules=lora, modules_to_save=saved, init_lora_weights=False
        )
        peft.get_peft_model(model, config)
        for name, parameter in model.named_parameters():
            if "modules_to_save" in name:  # So that the copy's forecast is not the original's.
                parameter.detach().add_(0.5)
    if when == "before":
        tsfast.accelerate(fused)
    assert_same_step(own, fused, make_input(), REVIN | ({"dropout"} if saved else set()))
