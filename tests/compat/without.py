"""Takes each private name of torch away in turn, and prints what then goes wrong, as JSON.

torch needs the names itself, so they are hidden only from the module that looks them up. Each
trial is a fork, since the operators can be registered only once in a process.
"""

import builtins
import copy
import json
import os
import runpy
import sys
import traceback
from pathlib import Path
from unittest import mock

import torch
import torch._dynamo  # Imported once for all the forks, as are the next two.
import torch._functorch.aot_autograd
import torch.fx.experimental.symbolic_shapes
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode

COMPAT = Path(__file__).parents[2] / "tsfast" / "_compat.py"


def import_without(hidden):
    def has(owner, name, real=hasattr):
        asked_by_compat = sys._getframe(1).f_globals.get("__name__") == "tsfast._compat"
        return real(owner, name) and not (asked_by_compat and name == hidden)

    with mock.patch.object(builtins, "hasattr", has):
        import tsfast
    assert tsfast._compat.FOUND[hidden] is False
    return tsfast


class Seeing(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen.add(func.namespace)
        return func(*args, **(kwargs or {}))


def observations(tsfast, model, x):
    """Each depends on the answer to one of the module's questions."""
    weights = list(model.parameters())
    found = [torch.autograd.grad(model(x).square().mean(), weights)]
    x = x[:2]
    found.append(torch.func.vmap(model)(x[:, None]))
    found.append(torch.func.grad(lambda scale: (model(x) * scale).sum())(torch.tensor(1.0)))
    with forward_ad.dual_level():
        found.append(forward_ad.unpack_dual(model(forward_ad.make_dual(x, x.cos()))).tangent)
    found.append(model(torch._efficientzerotensor(x.shape)))
    for part in (model.model["revin_layer"], model.model["PatchMixer_blocks"][0].Resnet[1]):
        with part.register_forward_hook(lambda module, inputs, y: 2 * y):
            found.append(model(x))
    with torch.nn.modules.module.register_module_forward_hook(lambda module, inputs, y: y + 1):
        found.append(model(x))
    return found


def trial(hidden):
    tsfast = import_without(hidden)
    from tests.ecosystem.subjects import assert_close, counting_launches

    # Large enough for the model to compute its tokens again.
    model, x = tsfast.models.PatchMixer(8, 32, 4, d_model=512).eval(), torch.randn(64, 32, 8)
    with tsfast.use_backend("reference"):
        expected = observations(tsfast, copy.deepcopy(model), x)
    with counting_launches() as launches:
        assert_close(observations(tsfast, model, x), expected)
    assert launches["patch_embed_forward"] and launches["revin_denorm_backward"]
    with Seeing() as mode:
        model(x[:2])
    assert "tsfast" in mode.seen
    exported = torch.export.export(tsfast.PatchEmbed(8, 4, 4), (x,))
    assert not any("tsfast" in str(node.target) for node in exported.graph.nodes)


def failure_without(hidden):
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            trial(hidden)
        except BaseException:
            os.write(writing, traceback.format_exc().encode())
        os._exit(0)
    os.close(writing)
    with open(reading) as pipe:
        text = pipe.read()
    status = os.waitpid(child, 0)[1]
    return f"ended with status {status}" if status else text


if __name__ == "__main__":
    torch.set_num_threads(1)  # A pool of threads does not survive a fork.
    torch.export.export(torch.nn.Linear(2, 2), (torch.ones(2),))  # Warms torch's caches.
    torch.func.jvp(torch.sin, (torch.ones(1),), (torch.ones(1),))
    names = runpy.run_path(str(COMPAT))["FOUND"]
    print(json.dumps({name: failure_without(name) for name in names}))
