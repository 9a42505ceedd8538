// Replays what one multiprocessor's blocks executed, clock by clock, to see how long warps wait.
#pragma once

#include "machine.h"

namespace sass {

// What an instruction asks of the scheduler. Mirrored in __init__.py, as is Processor.
struct Timing {
  i32 stall;                    // The clocks before its warp may issue again.
  i32 write_board, read_board;  // Pending until its result is there; until its operands are read.
  i32 wait_mask;                // The scoreboards that it waits for,
  i32 partly, left_pending;     // and one more, of which so many entries may stay pending.
  i32 pipe, pipe_clocks;
  i32 follows_loads;  // It completes when the warp's earlier loads have.
};

struct Processor {
  i32 count, resident_blocks, l1_bytes;
  i32 dram, l2, l1, shared, special, barrier, l1_backlog;  // See Latencies in device.py.
  double dram_bytes_per_clock;                             // Of the whole device.
};

struct Issue {
  i32 pc, wavefronts;
  std::vector<u64> sectors;  // Of global memory: twice the sector's number, plus 1 for a write.
  bool ends_at_barrier = false;
};

using WarpTrace = std::vector<Issue>;
using BlockTrace = std::vector<WarpTrace>;

// `dram_bytes` is what the whole launch moves, on all multiprocessors.
i64 count_clocks(const std::vector<BlockTrace>& blocks, const Timing* timings,
                 const Processor& processor, i64 dram_bytes);

}  // namespace sass
