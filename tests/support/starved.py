"""Runs each op under an address-space limit, and prints those whose C++ raised MemoryError."""

import contextlib
import resource
from pathlib import Path

import torch

import tests.conftest  # noqa: F401  It chooses the extension, so it precedes tsfast.
import tsfast
from tsfast import functional

MEGABYTE = 2**20


@contextlib.contextmanager
def room_for(megabytes):
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (in_use + megabytes * MEGABYTE, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def main():
    torch.set_num_threads(2)
    # A series of 80 MB in float32: more than malloc can find in an arena that it already has.
    series = torch.ones(1, dtype=torch.bfloat16).expand(2, 20 * MEGABYTE, 1)
    mixer = tsfast.PatchMixerLayer(1, kernel_size=1).eval().requires_grad_(False)
    calls = {
        "revin": lambda x: functional.revin_norm(x)[0],
        "patch_embed": lambda x: functional.patch_embed(x, torch.ones(1, 1), stride=1),
        "patch_mixer": lambda x: mixer(x.mT),
        "selective": lambda x: functional.selective_mse(x, x, None, x, anomaly_ratio=0.5).loss,
    }
    with tsfast.use_backend("cpu"):
        for name, call in calls.items():
            small = series[:, :50_000]
            before = call(small)  # This also starts the threads.
            try:
                with room_for(100):  # For the output, but not for the scratch memory too.
                    call(series)
            except MemoryError:
                print(name)
            assert torch.equal(call(small), before)


if __name__ == "__main__":
    main()
