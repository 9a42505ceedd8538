// Attention for heads that are too large to lie side by side in the cache.
#pragma once

#include "common/primitives.h"

namespace tsfast::TSFAST_ISA {

struct AttentionInputs {
  const Tensor &query, &key, &value, &previous, &draws;
  double scale, rate;
};

void attend_by_rows(const AttentionInputs& inputs, Out out, Out scores);
void attend_by_rows_backward(const AttentionInputs& inputs, In dout, In dscores, Out dquery,
                             Out dkey, Out dvalue, Out dprevious);

}  // namespace tsfast::TSFAST_ISA
