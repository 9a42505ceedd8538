"""Compare random accelerated models with their stock twins. A model follows from its number."""

import argparse
import traceback
from collections import Counter

from .twins import check

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--first", type=int, default=0)
parser.add_argument("--models", type=int, default=1000)
options = parser.parse_args()

failed, fused = [], Counter()
for seed in range(options.first, options.first + options.models):
    try:
        fused.update(check(seed))
    except Exception:
        failed.append(seed)
        print(f"Model {seed}: {traceback.format_exc(-3)}", flush=True)
print(f"Models in which each op ran: {dict(fused.most_common())}")
print(f"{len(failed)} of {options.models} differ from their twins: {failed}")
raise SystemExit(bool(failed))
