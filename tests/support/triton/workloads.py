"""Calls through the public API that reach every kernel, on tensors of any device."""

import torch

from tsfast import functional as F

STEPS_IN_TABLE = 8640


def _leaf(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype).requires_grad_()


def _series(shape, dtype, transposed):
    batch, length, variables = shape
    if transposed:
        return torch.randn(batch, variables, length, dtype=dtype).transpose(1, 2).requires_grad_()
    return _leaf(*shape, dtype=dtype)


def _backward(output):
    output.backward(torch.ones_like(output))


def revin(batch, dtype, length=336, variables=7, transposed=False, options=False):
    x = _series((batch, length, variables), dtype, transposed)
    affine = _leaf(variables), _leaf(variables)
    mask = x > -1 if options else None
    y, stats = F.revin_norm(x, *affine, mask, subtract_last=options, detach_stats=not options)
    _backward(F.revin_denorm(y, stats, *affine))


def patch_embed(
    batch, dtype, length=336, variables=7, patch_len=16, width=256, transposed=False, options=False
):
    x = _series((batch, length, variables), dtype, transposed)
    projection = _leaf(width, patch_len), _leaf(width)
    if options:
        position = _leaf(F.num_patches(length, patch_len, 8), width)
        affine = _leaf(variables), _leaf(variables)
        operands = x, *affine, *projection, position, x > -1
        _backward(F.revin_patch_embed(*operands, stride=8, dropout=0.2)[0])
    else:
        _backward(F.patch_embed(x, *projection, stride=8))


def patch_mixer(batch, dtype, dim=42, width=256, taps=8, training=True, backward=True):
    def norm():
        running = torch.zeros(dim), torch.ones(dim), torch.zeros((), dtype=torch.int64)
        return F.BatchNormState(_leaf(dim), _leaf(dim), *running, training=training, momentum=None)

    layer = _leaf(dim, 1, taps), _leaf(dim), norm(), _leaf(dim, dim, 1), _leaf(dim), norm()
    x = _leaf(batch, dim, width, dtype=dtype)
    if backward:
        _backward(F.patch_mixer(x, *layer))
    if not training:
        with torch.no_grad():
            F.patch_mixer(x, *layer)


def masked_mse(batch, dtype, horizon=96, variables=7):
    target = torch.randn(batch, horizon, variables, dtype=dtype)
    F.masked_mse(_leaf(*target.shape, dtype=dtype), target, target > -1).backward()


def selective(batch, dtype, horizon=96, variables=7, anomaly_ratio=0.3, num_steps=STEPS_IN_TABLE):
    target, estimate = torch.randn(2, batch, horizon, variables, dtype=dtype)
    result = F.selective_mse(
        _leaf(*target.shape, dtype=dtype),
        target.clone(),
        torch.randint(num_steps - horizon + 1, (batch,)),
        estimate.clone(),
        target > -1,
        anomaly_ratio=anomaly_ratio,
        uncertain=torch.rand(num_steps, variables) < 0.3,
        moments=torch.zeros(3, num_steps, variables),
    )
    result.loss.backward()


def feed_forward(batch, dtype, tokens=42, features=16, hidden=128, transposed=False, options=True):
    x = _series((batch, tokens, features), dtype, transposed)
    biases = (_leaf(hidden), _leaf(features)) if options else (None, None)
    layers = _leaf(hidden, features), biases[0], _leaf(features, hidden), biases[1]
    settings = {"dropout": 0.3} if options else {"activation": "relu"}
    _backward(F.feed_forward(x, *layers, **settings))


def attention(batch, dtype, tokens=42, heads=4, features=4, dropout=0.0):
    """Two layers, of which the second adds the first's scores to its own."""
    x = _leaf(batch, tokens, heads, features, dtype=dtype).transpose(1, 2)
    y, scores = F.attention(x, x, x, need_scores=True, dropout=dropout)
    _backward(F.attention(y, y, y, previous=scores, dropout=dropout)[0])


def depthwise(batch, dtype, channels=448, width=84, taps=51, training=True):
    running = torch.zeros(channels), torch.ones(channels)
    norm = F.BatchNormState(_leaf(channels), _leaf(channels), *running, training=training)
    x, weight = _leaf(batch, channels, width, dtype=dtype), _leaf(channels, 1, taps)
    _backward(F.depthwise_conv1d(x, weight, padding=taps // 2, norm=norm, activation="gelu"))


def decompose(batch, dtype, length=336, variables=7, window=25, transposed=False):
    x = _series((batch, length, variables), dtype, transposed)
    parts = F.decompose(x, window, time_contiguous=True)
    torch.autograd.backward(parts, [torch.ones_like(part) for part in parts])


def small_kernels(batch, dtype):
    masked_mse(batch, dtype)
    flags = torch.tensor(False), torch.tensor(True)
    torch.ops.tsfast.selective_flag(*flags, "triton")
    patch_mixer(batch, dtype, dim=1, width=8, taps=1, training=False, backward=False)


def absent_operands(batch, dtype):
    """Each None is a constant to Triton, and so another kernel."""
    x = torch.randn(batch, 96, 7, dtype=dtype)
    tokens, stats = F.revin_patch_embed(x, None, None, _leaf(32, 16), stride=8)
    _backward(F.revin_denorm(tokens[..., 0].transpose(1, 2), stats))


def _with(function, **settings):
    return lambda batch, dtype: function(batch, dtype, **settings)


# Between them, these launch every kernel.
CORE = {
    "revin": _with(revin, options=True),
    "revin_patch_embed": _with(patch_embed, options=True),
    "patch_mixer": patch_mixer,
    "selective": selective,
    "feed_forward": feed_forward,
    "attention": attention,
    "depthwise": depthwise,
    "decompose": decompose,
    "small_kernels": small_kernels,
}

# The papers' shapes. No kernel may spill registers at these.
BENCHMARK = {
    **CORE,
    "revin_plain": revin,
    "revin_720": _with(revin, length=720),
    "revin_transposed": _with(revin, transposed=True),
    "revin_electricity": _with(revin, variables=321),
    "revin_traffic": _with(revin, length=96, variables=862),
    "patch_embed": patch_embed,
    "patch_embed_transposed": _with(patch_embed, transposed=True),
    "patch_embed_demand": _with(patch_embed, length=104, variables=1, patch_len=12, width=64),
    "patch_mixer_eval": _with(patch_mixer, training=False),
    "patch_mixer_narrow": _with(patch_mixer, dim=12, width=32, taps=3),
    "patch_mixer_narrow_eval": _with(patch_mixer, dim=12, width=32, taps=3, training=False),
    "patch_mixer_demand": _with(patch_mixer, dim=64, width=13, taps=5),
    "patch_mixer_demand_eval": _with(patch_mixer, dim=64, width=13, taps=5, training=False),
    "feed_forward_widest": _with(feed_forward, features=32, hidden=256),
    "feed_forward_transposed": _with(feed_forward, transposed=True, options=False),
    "attention_8": _with(attention, heads=16, features=8),
    "depthwise_short": _with(depthwise, taps=5, training=False),
    "decompose_transposed": _with(decompose, transposed=True),
    "masked_mse": masked_mse,
    "selective_long": _with(selective, horizon=720, variables=321),
    "selective_uncertainty": _with(selective, anomaly_ratio=0.0),
}

# The largest sizes, which loop, and the smallest, which Triton turns into constants.
EXTREME = {
    "absent_operands": absent_operands,
    "revin_long": _with(revin, length=16384, options=True),
    "revin_ones": _with(revin, length=1, variables=1, options=True),
    "patch_embed_large": _with(patch_embed, length=2048, patch_len=48, width=1024, options=True),
    "patch_embed_ones": _with(patch_embed, length=1, variables=1, patch_len=1, width=1),
    "patch_mixer_large": _with(patch_mixer, dim=1024, width=64, taps=33),
    "patch_mixer_ones": lambda batch, dtype: patch_mixer(batch + 1, dtype, dim=1, width=1, taps=1),
    "feed_forward_ones": _with(feed_forward, tokens=1, features=1, hidden=1),
    "attention_largest": _with(attention, tokens=128, features=16, dropout=0.1),
    "attention_ones": _with(attention, tokens=1, heads=1, features=1),
    "depthwise_large": _with(depthwise, channels=8, width=4096, taps=201),
    "depthwise_ones": _with(depthwise, channels=1, width=1, taps=1, training=False),
    "decompose_widest": _with(decompose, window=64),
    "decompose_ones": _with(decompose, length=1, variables=1, window=1),
    "selective_longer": _with(selective, horizon=2048),
    "selective_longest": _with(selective, horizon=8500, variables=2),
    "selective_ones": _with(selective, horizon=1, variables=1, num_steps=1),
}

ALL = {**BENCHMARK, **EXTREME}
