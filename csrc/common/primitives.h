// The entry points of the compiled back ends, each declared once, as X(name, parameters...). The
// function of the same name in tsfast/ops documents and checks its arguments.
#pragma once

#include "common/tensor.h"

namespace tsfast {

using In = const Tensor&;
using Out = const Tensor&;

// Those that both the CUDA and the CPU back end have.
#define TSFAST_CUDA_PRIMITIVES(X)                                                                  \
  X(revin_norm_forward, In x, In weight, In bias, In mask, double eps, Out y, Out mean, Out stdev, \
    Out last)                                                                                      \
  X(revin_norm_backward, In x, In weight, In mask, In mean, In stdev, In last, In dy, In dmean,    \
    In dstdev, In dlast, bool attached, Out dx, Out dweight, Out dbias)                            \
  X(revin_denorm_forward, In y, In center, In stdev, In weight, In bias, double eps, Out out)      \
  X(revin_denorm_backward, In y, In stdev, In weight, In bias, In dout, double eps, Out dy,        \
    Out dcenter, Out dstdev, Out dweight, Out dbias)                                               \
  X(patch_embed_forward, In x, In mask, In center, In stdev, In norm_weight, In norm_bias,         \
    In weight, In bias, In position, In draws, int64_t stride, int64_t first, double rate,         \
    Out tokens)                                                                                    \
  X(patch_embed_backward, In x, In mask, In center, In stdev, In norm_weight, In norm_bias,        \
    In weight, In draws, In dtokens, int64_t stride, int64_t first, double rate, Out dseries,      \
    Out dweight, Out dbias, Out dposition)                                                         \
  X(patch_mixer_forward, In x, In depthwise_weight, In depthwise_bias, In gamma1, In beta1,        \
    In pointwise_weight, In pointwise_bias, In gamma2, In beta2, In frozen1, In frozen2,           \
    double eps1, double eps2, Out y, Out z, Out batch1, Out batch2)                                \
  X(patch_mixer_backward, In x, In z, In dy, In depthwise_weight, In depthwise_bias, In gamma1,    \
    In beta1, In pointwise_weight, In gamma2, In stats1, In stats2, double eps1, double eps2,      \
    bool from_batch1, bool from_batch2, Out dx, Out ddepthwise_weight, Out ddepthwise_bias,        \
    Out dgamma1, Out dbeta1, Out dpointwise_weight, Out dpointwise_bias, Out dgamma2, Out dbeta2)  \
  X(running_stats_freeze, In mean1, In variance1, In mean2, In variance2, Out frozen1,             \
    Out frozen2)                                                                                   \
  X(running_stats_update, In batch1, Out mean1, Out variance1, Out count1, double momentum1,       \
    In batch2, Out mean2, Out variance2, Out count2, double momentum2, double correction)          \
  X(selective_forward, In prediction, In target, In mask, In estimate, In start, In uncertain,     \
    int64_t anomaly_ratio, int64_t num_steps, Out loss, Out kept, Out keep, Out error,             \
    Out divisor, Out checked, Out bad_start)                                                       \
  X(selective_backward, In prediction, In target, In keep, In kept, In dloss, Out dprediction)     \
  X(selective_flag, Out seen, In bad_start)                                                        \
  X(selective_moments, Out moments, In prediction, In target, In mask, In start, bool absolute)

// Those, and the ones that only the CPU has.
#define TSFAST_CPU_PRIMITIVES(X)                                                                   \
  TSFAST_CUDA_PRIMITIVES(X)                                                                        \
  X(draw_stock_mask, uintptr_t generator, int64_t count, double keep, Out mask)                    \
  X(transpose_mask, In mask, int64_t matrices, int64_t rows, int64_t columns, Out transposed)      \
  X(transpose_matrix, In matrix, Out transposed)                                                   \
  X(recurrence_forward, In inputs, In initial, In weight, In bias, Out states, Out gates)          \
  X(recurrence_backward, In initial, In weight, In states, In gates, In dstates, Out dinputs,      \
    Out dinitial, Out dproducts)                                                                   \
  X(dropout_forward, In x, In residual, In draws, double rate, int64_t activation, Out y)          \
  X(dropout_backward, In dy, In x, In draws, double rate, int64_t activation, Out dx)              \
  X(batch_norm_forward, In x, In weight, In bias, In mean, In variance, int64_t dim, double eps,   \
    int64_t activation, Out y, Out stats)                                                          \
  X(batch_norm_backward, In x, In weight, In bias, In stats, In dy, int64_t dim, double eps,       \
    int64_t activation, bool from_batch, Out dx, Out dweight, Out dbias)                           \
  X(layer_norm_forward, In x, In weight, In bias, int64_t width, double eps, Out y)                \
  X(layer_norm_backward, In x, In weight, In dy, double eps, Out dx, Out dweight, Out dbias)       \
  X(softmax_gate_forward, In x, In logits, int64_t width, Out y)                                   \
  X(softmax_gate_backward, In x, In logits, In dy, int64_t width, Out dx, Out dlogits)             \
  X(depthwise_conv1d_forward, In x, In weight, In bias, int64_t stride, int64_t dilation,          \
    int64_t left, int64_t activation, Out y)                                                       \
  X(depthwise_conv1d_backward, In x, In weight, In dy, int64_t stride, int64_t dilation,           \
    int64_t left, Out dx, Out dweight, Out dbias)                                                  \
  X(conv1d_forward, In x, In weight, In bias, int64_t dilation, int64_t left, Out y)               \
  X(conv1d_backward, In x, In weight, In dy, int64_t dilation, int64_t left, Out dx, Out dweight,  \
    Out dbias)                                                                                     \
  X(decompose_forward, In x, int64_t window, double alpha, Out remainder, Out trend)               \
  X(decompose_backward, In dremainder, In dtrend, int64_t window, double alpha, Out dx)            \
  X(attention_forward, In query, In key, In value, In previous, In draws, double scale,            \
    double rate, Out out, Out scores)                                                              \
  X(attention_backward, In query, In key, In value, In previous, In draws, In dout, In dscores,    \
    double scale, double rate, Out dquery, Out dkey, Out dvalue, Out dprevious)                    \
  X(linear_forward, In x, In weight, In bias, Out y)                                               \
  X(linear_backward, In x, In weight, In dy, Out dx, Out dweight, Out dbias)                       \
  X(feed_forward_forward, In x, In weight1, In bias1, In weight2, In bias2, In draws, double rate, \
    int64_t activation, Out y)                                                                     \
  X(feed_forward_backward, In x, In weight1, In bias1, In weight2, In draws, In dy, double rate,   \
    int64_t activation, Out dx, Out dweight1, Out dbias1, Out dweight2, Out dbias2)                \
  X(patch_mixer_output, In z, In gamma2, In beta2, In stats2, double eps2, Out y)

// An X for those lists. Being hidden, a primitive that has no definition fails at link time.
#define TSFAST_DECLARE(name, ...) __attribute__((visibility("hidden"))) void name(__VA_ARGS__);

}  // namespace tsfast
