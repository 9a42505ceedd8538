// The second stage of every parameter's gradient.
#include "cuda/common/reduce.cuh"

namespace tsfast::gpu {

// A block adds up a few neighbouring columns of one of two sets of rows.
struct AddRows {
  Partials one, other;
  int columns;
  int64_t blocks_for_one;

  using Shared = BlockReduction<double, kLanes>;

  TSFAST_DEVICE void run(Shared& shared, int64_t block) const {
    const Partials own = block < blocks_for_one ? one : other;
    if (block >= blocks_for_one) block -= blocks_for_one;
    const int64_t column = block * columns + thread_id() % columns;
    double total = 0;
    if (column < own.width_) {
      for (int64_t row = thread_id() / columns; row < own.rows_; row += kThreads / columns) {
        total += own.first(row)[column];
      }
    }
    total = shared.total(total, columns);
    if (thread_id() >= columns || column >= own.width_) return;
    (column < own.first_size_ ? own.first_[column] : own.second_[column - own.first_size_]) = total;
  }
};

void Partials::finish(const Partials& other) const {
  constexpr int64_t kSector = 8;  // Memory moves 32 bytes at a time. Wider would mean fewer blocks.
  const int columns = columns_for(min64(max64(width_, other.width_), kSector));
  const int64_t blocks = ceil_div(width_, columns);
  launch(blocks + ceil_div(other.width_, columns), AddRows{*this, other, columns, blocks});
}

}  // namespace tsfast::gpu
