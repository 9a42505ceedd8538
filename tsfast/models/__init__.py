"""Forecasting models built on the fused layers, and their reusable parts.

Every parameter gets a gradient, so `DistributedDataParallel` needs no `find_unused_parameters`.
"""

from .backbones import MultiScaleBackbone, PooledBackbone
from .demand_point import DemandPointForecaster
from .demand_quantile import DemandQuantileForecaster
from .dlinear import DLinear
from .ensemble import MedianEnsemble
from .expander import TemporalExpander
from .nbeats import NBeats
from .patch_mixer import PatchMixer
from .patchers import OffsetPatcher, StrideMixturePatcher

__all__ = [
    "DLinear",
    "DemandPointForecaster",
    "DemandQuantileForecaster",
    "MedianEnsemble",
    "MultiScaleBackbone",
    "NBeats",
    "OffsetPatcher",
    "PatchMixer",
    "PooledBackbone",
    "StrideMixturePatcher",
    "TemporalExpander",
]
