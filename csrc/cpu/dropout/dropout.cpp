#include "cpu/common/activation.h"
#include "cpu/common/staging.h"

namespace tsfast::TSFAST_ISA {
namespace {

// out = pass(first, second), in the order of its memory. Only `first` must be given.
template <typename Pass>
void map_elements(In first, In second, In seed, double rate, int64_t kind, Out out, Pass pass) {
  constexpr int64_t kPiece = 4096;
  const int64_t total = elements(out);
  const MemoryOrder order(out);
  prefer_huge_pages(out);
  parallel(Split(divide_up(total, kPiece), kPiece), [&](const Worker& worker) {
    StagedRows firsts(order(first), kPiece), seconds(order(second), kPiece),
        outs(order(out), kPiece);
    Activation activation(kind, seed, rate);
    worker.for_each([&](int64_t piece, int64_t) {
      const int64_t begin = piece * kPiece, count = smaller(kPiece, total - begin);
      pass(activation, firsts.input(begin, count), seconds.input(begin, count), outs.output(begin),
           count, begin);
      outs.commit(begin, count);
    });
  });
}

}  // namespace

void dropout_forward(In x, In residual, In seed, double rate, int64_t kind, Out y) {
  map_elements(x, residual, seed, rate, kind, y,
               [](Activation& activation, auto... rest) { activation.forward(rest...); });
}

void dropout_backward(In dy, In x, In seed, double rate, int64_t kind, Out dx) {
  map_elements(dy, x, seed, rate, kind, dx,
               [](Activation& activation, auto dys, auto xs, auto dxs, auto... span) {
                 activation.backward(xs, dys, dxs, nullptr, span...);
               });
}

}  // namespace tsfast::TSFAST_ISA
