"""Times `auto` against eager PyTorch away from the headline shapes.

The exit status is 1 if tsfast is slower anywhere.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch

from tsfast._files import atomic_write, check_writable
from tsfast.bench.cases import CASES, Case
from tsfast.bench.environment import environment
from tsfast.bench.measure import Result, gain, measure
from tsfast.functional import num_patches

ON_SERIES = ("revin-eval", "revin", "denorm", "masked-mse", "selective")
MIXERS = ("mixer", "mixer-eval")
ON_TOKENS = ("embed", "revin-embed", *MIXERS, "step")
# Tokens are 32 times the size of their series, so those cases get a smaller batch.
MOST_SERIES = 112


class Variation(NamedTuple):
    label: str
    batch: int = 32
    length: int = 336
    variables: int = 7
    d_model: int = 256
    dtype: torch.dtype = torch.float32
    transposed: bool = False
    threads: int | None = None
    mixer_shape: tuple[int, int, int] | None = None
    names: tuple[str, ...] = (*ON_SERIES, *ON_TOKENS)

    def cases(self) -> Iterator[Case]:
        for name in self.names:
            case, batch = CASES[name], self.batch
            if name in ON_TOKENS:
                batch = max(1, min(batch, MOST_SERIES // self.variables))
            shape = batch, self.length, self.variables
            if name in MIXERS:
                patches = num_patches(self.length, case.patch_len, case.stride)
                shape = self.mixer_shape or (batch * self.variables, patches, self.d_model)
            settings = {"d_model": self.d_model, "dtype": self.dtype, "transposed": self.transposed}
            yield replace(case, shape=shape, **settings)


VARIATIONS = (
    Variation("base"),
    Variation("batch 1", batch=1),
    *[Variation(f"C = {variables}", variables=variables) for variables in (1, 21, 321, 862)],
    *[Variation(f"L = {length}", length=length) for length in (96, 720)],
    *[Variation(f"D = {width}", d_model=width, names=ON_TOKENS) for width in (16, 512)],
    *[Variation(f"[{n},64,13]", mixer_shape=(n, 64, 13), names=MIXERS) for n in (1, 32, 1024)],
    Variation("bfloat16", dtype=torch.bfloat16),
    Variation("one thread", threads=1),
    Variation("transposed", transposed=True),
)


def gains(result: Result) -> list[float]:
    return [gain(timed["ms"]) for timed in result["passes"].values()]


def line(result: Result) -> str:
    ratios = " / ".join(f"{ratio:.2f}x" for ratio in gains(result))
    return f"{result['variation']:<13}{result['name']:<13}{result['settings']:<50}{ratios}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", metavar="FILE", help="also write the results to this file")
    parser.add_argument("--seconds", type=float, default=0.15, help="time spent on each pass")
    parser.add_argument("--cases", nargs="+", choices=(*ON_SERIES, *ON_TOKENS), metavar="CASE")
    labels = [variation.label for variation in VARIATIONS]
    parser.add_argument("--variations", nargs="+", choices=labels, default=labels)
    args = parser.parse_args()
    if args.json:
        check_writable(args.json)
    setting, results = environment(), []
    print("the best eager form's time over tsfast's: forward / forward+backward")
    for variation in [variation for variation in VARIATIONS if variation.label in args.variations]:
        torch.set_num_threads(variation.threads or setting["threads"])
        for case in variation.cases():
            if args.cases is None or case.name in args.cases:
                result = measure(case, compiled=False, seconds=args.seconds)
                results.append({"variation": variation.label, **result})
                print(line(results[-1]), flush=True)
    if args.json:
        with atomic_write(args.json) as file:
            file.write(json.dumps({"environment": setting, "results": results}).encode() + b"\n")
    slower = [result for result in results if min(gains(result)) < 1]
    print(
        f"\nSlower than eager in {len(slower)} of {len(results)} cases.",
        *map(line, slower),
        sep="\n",
    )
    return 1 if slower else 0


if __name__ == "__main__":
    sys.exit(main())
