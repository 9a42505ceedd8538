// A kernel is compiled once for any dtype and strides, and once more for each half dtype with dense
// rows. Those move the fewest bytes, so the branches on the dtype would be their bottleneck.
//
// The kernel's `common_case(fact)` lists what the copy takes as given: `fact(rows)` that rows are
// dense and of the dtype, and `fact(member, value)` anything else. The copy overwrites these
// arguments with constants, and the compiler drops the code that they rule out.
#pragma once

#include "cuda/common/segment.cuh"

namespace tsfast::gpu {

struct CheckFacts {
  DType dtype;
  bool& hold;

  TSFAST_INLINE void operator()(const Rows& rows) const { hold &= !rows || rows.is_dense(dtype); }
  template <typename T>
  TSFAST_INLINE void operator()(const T& member, T value) const {
    hold &= member == value;
  }
};

struct AssumeFacts {
  DType dtype;

  TSFAST_INLINE void operator()(Rows& rows) const { rows.assume_dense(dtype); }
  template <typename T>
  TSFAST_INLINE void operator()(T& member, T value) const {
    member = value;
  }
};

template <typename Kernel, DType kDtype>
struct Specialized {
  Kernel general;

  static constexpr int kResident = Kernel::kResident;
  using Shared = typename Kernel::Shared;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    Kernel kernel = general;
    kernel.common_case(AssumeFacts{kDtype});
    kernel.run(shared, block);
  }
};

template <typename Kernel>
void launch_specialized(int64_t blocks, Kernel kernel) {
  const auto suits = [&](DType dtype) {
    bool hold = true;
    kernel.common_case(CheckFacts{dtype, hold});
    return hold;
  };
  if (suits(DType::kBFloat16)) return launch(blocks, Specialized<Kernel, DType::kBFloat16>{kernel});
  if (suits(DType::kFloat16)) return launch(blocks, Specialized<Kernel, DType::kFloat16>{kernel});
  launch(blocks, kernel);
}

}  // namespace tsfast::gpu
