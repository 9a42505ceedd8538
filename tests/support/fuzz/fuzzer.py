"""A differential fuzzer. Each case follows from its number alone."""

import dataclasses
import math
import random

from tests.support.cases.patch_mixer import Mixer
from tests.support.compare import CASES

# A kernel divides its work only among chunks of some 16,000 elements.
_WORTH_THREADS = 40_000


def nth_case(number):
    chooser = random.Random(number)
    case = CASES[number % len(CASES)].draw(chooser)
    batch, *rest = case.shape
    if chooser.random() < 0.03:
        per_row = math.prod(getattr(case, "token_shape", case.shape)[1:])
        batch = max(batch, min(2000, _WORTH_THREADS // max(per_row, math.prod(rest))))
    elif isinstance(case, Mixer) and chooser.random() < 0.1:  # Rows that a tile uses in place.
        batch, rest[1] = chooser.choice([(1, 64), (2, 192)])
    return dataclasses.replace(case, shape=(batch, *rest), threads=chooser.randint(1, 4))
