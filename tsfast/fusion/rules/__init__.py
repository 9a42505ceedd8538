"""The patterns that are fused, one file for each op. `graph/pattern.py` says what a rule is."""

from ..graph.pattern import Rule
from .attention import attention, scaled_dot_product_attention
from .batch_norm import batch_norm
from .conv1d import conv1d_with_taps, pointwise_conv1d, wide_pointwise_conv1d
from .conv_feed_forward import feed_forward_of_convolutions
from .decompose import decompose, exponential_by_loop, exponential_by_sums
from .depthwise_conv1d import depthwise_conv1d
from .dropout import activation_and_dropout, dropout
from .feed_forward import feed_forward
from .layer_norm import layer_norm
from .linear import linear, product, product_of_batches
from .multi_head_attention import multi_head_attention_forward, native_encoder_layer
from .patch_embed import patch_embed
from .patch_mixer import patch_mixer
from .recurrence import recurrent_network
from .revin import revin_denorm, revin_norm
from .softmax_gate import softmax_gate
from .summed_convolutions import added_convolutions, stacked_convolutions

# The torch.compile back end leaves these out.
ONLY_EAGER: tuple[Rule, ...] = (
    # Inductor does as well by fusing them into their neighbours.
    *(batch_norm, layer_norm, activation_and_dropout),
    # The ops that they combine choose by size at each call, which a compiled graph cannot.
    *(multi_head_attention_forward, native_encoder_layer, recurrent_network),
    *(feed_forward_of_convolutions, wide_pointwise_conv1d, product_of_batches),
)

# A call goes to the first rule that matches it, so the larger patterns come first.
RULES: tuple[Rule, ...] = (
    revin_norm,
    patch_embed,
    patch_mixer,
    attention,
    scaled_dot_product_attention,
    multi_head_attention_forward,
    native_encoder_layer,
    recurrent_network,
    feed_forward,
    feed_forward_of_convolutions,
    stacked_convolutions,
    added_convolutions,
    softmax_gate,
    decompose,
    exponential_by_sums,
    exponential_by_loop,
    revin_denorm,
    depthwise_conv1d,
    pointwise_conv1d,
    wide_pointwise_conv1d,
    conv1d_with_taps,
    linear,
    product,
    product_of_batches,
    batch_norm,
    layer_norm,
    activation_and_dropout,
    dropout,
)
