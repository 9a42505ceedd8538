"""What each of two gloo ranks runs: `python -m ...rank_scenarios RANK FOLDER`."""

import contextlib
import copy
import datetime
import sys
import traceback
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import (
    Shard,
    distribute_module,
    distribute_tensor,
    init_device_mesh,
)
from torch.distributed.tensor.experimental import implicit_replication
from torch.nn.parallel import DistributedDataParallel

import tsfast

from .subjects import MODEL, SUBJECTS, assert_close, counting_launches, series


def share(tensor):
    return tensor.chunk(2)[dist.get_rank()]


def assert_trains_as_one_process(model, batches):
    """Each rank's gradients are the mean of what plain PyTorch gives for the two halves."""
    twin, wrapped = copy.deepcopy(model), DistributedDataParallel(model)
    for x in batches:
        wrapped(share(x)).square().mean().backward()
        with tsfast.use_backend("reference"):
            for half in x.chunk(2):
                (twin(half).square().mean() / 2).backward()
        assert_close([p.grad for p in model.parameters()], [p.grad for p in twin.parameters()])
        for trained in (model, twin):
            torch.optim.SGD(trained.parameters(), 0.01).step()
            trained.zero_grad()


def patch_mixer_under_ddp(launches):
    assert_trains_as_one_process(MODEL.build(), [series(8) for _ in range(3)])
    assert all(launches[kernel] == 3 for kernel in MODEL.kernels("forward", "backward"))


def nbeats_under_ddp_without_unused_parameters(launches):
    for stacks in (("generic",), ("trend", "seasonality")):
        model = tsfast.models.NBeats(3, 20, 5, stacks, blocks=2, width=8, revin=True)
        assert_trains_as_one_process(model, [series(8) for _ in range(3)])
    assert launches["revin_norm_forward"] == launches["revin_denorm_backward"] == 6


def selective_loss_merges_the_ranks(launches):
    class Wrapped(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.ones(()))
            self.loss = tsfast.SelectiveLoss(40, 3, uncertainty_ratio=0.3)

        def forward(self, prediction, target, start):
            return self.loss(prediction * self.scale, target, start)

    alone = [dist.new_group([rank]) for rank in range(2)][dist.get_rank()]
    model, whole, half = Wrapped(), Wrapped(), Wrapped()
    wrapped = DistributedDataParallel(model)
    for _ in range(3):
        batch = series(8), series(8), torch.randint(21, (8,))
        batch[1][4:] += torch.randn(20, 3)  # The ranks' means differ, which adds variance.
        wrapped(*map(share, batch)).backward()
        with tsfast.use_backend("reference"):
            whole(*batch)
            half(*map(share, batch))
    model.loss.end_epoch()
    whole.loss.end_epoch(alone)
    half.loss.end_epoch(alone)
    assert launches["selective_moments"] == 3
    assert torch.equal(model.loss.uncertain, whole.loss.uncertain)
    assert not torch.equal(model.loss.uncertain, half.loss.uncertain)


def sync_batchnorm_is_called_as_it_is(launches):
    """SyncBatchNorm shares statistics only between GPUs. On a CPU it must refuse, as it does."""
    model, x = MODEL.build(), series(4)
    synced = nn.SyncBatchNorm.convert_sync_batchnorm(copy.deepcopy(model))
    assert list(synced.state_dict()) == list(model.state_dict())
    try:
        synced(x)
    except ValueError as error:
        assert "SyncBatchNorm expected input tensor to be on GPU" in str(error)
    else:
        raise AssertionError("the statistics were taken from this rank alone")
    synced.load_state_dict(model.state_dict())
    found = synced.eval()(x)
    assert launches["patch_embed_forward"] == 2 and not launches["patch_mixer_forward"]
    assert_close(found, model.eval()(x))


def dtensors_take_the_reference(launches):
    mesh = init_device_mesh("cpu", (2,))
    for name in ("revin", "revin-options", "embed", "mixer-eval", "masked-mse"):
        module, inputs = SUBJECTS[name].build(), SUBJECTS[name].inputs(4)
        expected = module(*inputs)
        launches.clear()
        sharded = [distribute_tensor(x, mesh, [Shard(0)]) for x in inputs]
        # The reference makes its own, plain tensor of each patch's steps.
        with implicit_replication() if name == "embed" else contextlib.nullcontext():
            assert_close(distribute_module(module, mesh)(*sharded).full_tensor(), expected)
        assert not launches


SCENARIOS = (
    patch_mixer_under_ddp,
    nbeats_under_ddp_without_unused_parameters,
    selective_loss_merges_the_ranks,
    sync_batchnorm_is_called_as_it_is,
    dtensors_take_the_reference,
)


def main(rank, folder):
    store = dist.FileStore(str(folder / "store"), 2)
    patience = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=patience)
    for scenario in SCENARIOS:
        torch.manual_seed(0)
        try:
            with counting_launches() as launches:
                scenario(launches)
            verdict = "passed"
        except Exception:
            verdict = traceback.format_exc()
        (folder / f"{scenario.__name__}.{rank}").write_text(verdict)
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
