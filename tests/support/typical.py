"""A small case of each op, with its options on."""

from .cases import Denorm, Embed, Norm, NormEmbed
from .loss_cases import Moments, Mse, Selective
from .mixer_case import Mixer

TYPICAL = {
    "norm": Norm((2, 19, 3), mask="random", subtract_last=True, detach_stats=False),
    "denorm": Denorm((2, 19, 3)),
    "embed": Embed((2, 11, 2), has_position=True, dropout=0.25),
    "norm_embed": NormEmbed((2, 11, 2), mask="random", detach_stats=False, dropout=0.25),
    "mixer": Mixer((2, 3, 11)),
    "mse": Mse((2, 19, 3), mask="random"),
    "selective": Selective((2, 19, 3), mask="random"),
    "moments": Moments((4, 9, 3), mask="random"),
}
