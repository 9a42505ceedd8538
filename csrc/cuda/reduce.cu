// The second stage of every parameter's gradient.
#include "cuda/reduce.cuh"

namespace tsfast::gpu {
namespace {

struct AddRows {
  const float* terms;
  int64_t rows, width, first_size;
  int columns;
  float *first, *second;

  using Shared = BlockReduction<double, kLanes>;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const int64_t column = block * columns + thread_id() % columns;
    double total = 0;
    if (column < width) {
      for (int64_t row = thread_id() / columns; row < rows; row += kThreads / columns) {
        total += terms[row * width + column];
      }
    }
    total = shared.total(total, columns);
    if (thread_id() >= columns || column >= width) return;
    (column < first_size ? first[column] : second[column - first_size]) = total;
  }
};

}  // namespace

void Partials::finish() const {
  const int columns = columns_for(width_);
  launch(ceil_div(width_, columns),
         AddRows{terms_, rows_, width_, first_size_, columns, first_, second_});
}

}  // namespace tsfast::gpu
