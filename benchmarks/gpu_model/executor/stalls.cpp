#include "stalls.h"

#include <algorithm>
#include <cmath>
#include <deque>
#include <list>
#include <unordered_map>
#include <unordered_set>

namespace sass {
namespace {

constexpr int kSchedulers = 4, kPipes = 8, kBoards = 8, kSectorBytes = 32;
constexpr double kLeastClocksPerSector = 0.5;  // A multiprocessor's port to L2 is 64 bytes wide.
constexpr double kNever = 1e18;

// The caches and the queue for DRAM. The other multiprocessors load that queue alike, so this one's
// sectors take as long, all together, as the launch's bytes take the device.
class Memory {
 public:
  Memory(const std::vector<BlockTrace>& blocks, const Processor& processor, i64 dram_bytes)
      : processor_(processor) {
    std::unordered_set<u64> distinct;
    for (const BlockTrace& block : blocks) {
      for (const WarpTrace& warp : block) {
        for (const Issue& issue : warp) distinct.insert(issue.sectors.begin(), issue.sectors.end());
      }
    }
    const double dram_clocks = dram_bytes / processor.dram_bytes_per_clock;
    sector_clocks_ = std::max(dram_clocks / (distinct.size() + 1), kLeastClocksPerSector);
  }

  // When a read that reaches L1 at `now` has its data. Nothing waits for a write.
  double access(u64 sector, double now) {
    const auto [place, is_new] = sectors_.try_emplace(sector);
    if (is_new) dram_free = std::max(dram_free, now) + sector_clocks_;
    if (sector & 1) return now;
    Sector& known = place->second;
    if (is_new || fetched_bytes_ - known.fetched_at > processor_.l1_bytes) {
      known.arrives =
          std::max(known.arrives, is_new ? dram_free + processor_.dram : now + processor_.l2);
      known.fetched_at = fetched_bytes_ += kSectorBytes;
    }
    return std::max(known.arrives, now + processor_.l1);
  }

  double dram_free = 0;

 private:
  struct Sector {
    double arrives;
    i64 fetched_at;  // L1 drops the sector that it fetched first.
  };
  const Processor& processor_;
  std::unordered_map<u64, Sector> sectors_;
  double sector_clocks_;
  i64 fetched_bytes_ = 0;
};

struct TimedBlock;

struct TimedWarp {
  WarpTrace::const_iterator next, end;
  TimedBlock* block;
  double ready = 0, last_load = 0;
  std::deque<double> boards[kBoards];  // When each pending entry clears.
};

struct TimedBlock {
  std::list<TimedWarp> warps;
  size_t running = 0, at_barrier = 0;
};

struct Scheduler {
  std::vector<TimedWarp*> warps;  // The oldest first.
  TimedWarp* latest = nullptr;
  double pipes_free[kPipes] = {};
};

class Multiprocessor {
 public:
  Multiprocessor(const std::vector<BlockTrace>& blocks, const Timing* timings,
                 const Processor& processor, i64 dram_bytes)
      : traces_(blocks),
        timings_(timings),
        processor_(processor),
        memory_(blocks, processor, dram_bytes) {}

  i64 run() {
    for (int k = 0; k < processor_.resident_blocks; ++k) start_block();
    for (; finished_ < traces_.size(); ++now_) {
      for (Scheduler& scheduler : schedulers_) {
        if (TimedWarp* warp = choose(scheduler)) issue(scheduler, *warp);
      }
    }
    return std::ceil(std::max(now_, memory_.dram_free));
  }

 private:
  void start_block() {
    if (blocks_.size() == traces_.size()) return;
    const BlockTrace& trace = traces_[blocks_.size()];
    TimedBlock& block = blocks_.emplace_back();
    const auto fewer = [](auto& a, auto& b) { return a.warps.size() < b.warps.size(); };
    for (const WarpTrace& warp : trace) {
      block.warps.push_back({warp.begin(), warp.end(), &block});
      std::min_element(schedulers_, schedulers_ + kSchedulers, fewer)
          ->warps.push_back(&block.warps.back());
    }
    block.running = trace.size();
  }

  // A scheduler stays with one warp for as long as that can issue.
  TimedWarp* choose(const Scheduler& scheduler) const {
    const auto can_issue = [&](const TimedWarp* warp) {
      if (warp->ready > now_) return false;
      if (warp->next->wavefronts && l1_free_ > now_ + processor_.l1_backlog) return false;
      return scheduler.pipes_free[timings_[warp->next->pc].pipe] <= now_;
    };
    if (scheduler.latest && can_issue(scheduler.latest)) return scheduler.latest;
    const auto found = std::find_if(scheduler.warps.begin(), scheduler.warps.end(), can_issue);
    return found == scheduler.warps.end() ? nullptr : *found;
  }

  void issue(Scheduler& scheduler, TimedWarp& warp) {
    const Issue& issued = *warp.next++;
    const Timing& timing = timings_[issued.pc];
    scheduler.latest = &warp;
    scheduler.pipes_free[timing.pipe] = now_ + timing.pipe_clocks;
    note_pending(warp, issued, timing);
    TimedBlock& block = *warp.block;
    if (warp.next == warp.end) {
      scheduler.warps.erase(std::find(scheduler.warps.begin(), scheduler.warps.end(), &warp));
      scheduler.latest = nullptr;
      if (--block.running == 0) ++finished_, start_block();
    } else if (issued.ends_at_barrier) {
      warp.ready = kNever, ++block.at_barrier;
    } else {
      wait_for_boards(warp, now_ + timing.stall);
    }
    if (block.at_barrier && block.at_barrier == block.running) release_barrier(block);
  }

  void note_pending(TimedWarp& warp, const Issue& issued, const Timing& timing) {
    double read = now_, written = timing.follows_loads ? warp.last_load : now_ + processor_.special;
    if (issued.wavefronts) {
      read = l1_free_ = std::max(l1_free_, now_) + issued.wavefronts;
      written = read + processor_.shared;
    }
    for (const u64 sector : issued.sectors) {  // A warp's loads return in order.
      written = warp.last_load = std::max(warp.last_load, memory_.access(sector, read));
    }
    const auto add = [&](std::deque<double>& board, double clears) {
      while (!board.empty() && board.front() <= now_) board.pop_front();
      board.push_back(clears);
    };
    if (timing.write_board >= 0) add(warp.boards[timing.write_board], written);
    if (timing.read_board >= 0) add(warp.boards[timing.read_board], read);
  }

  void wait_for_boards(TimedWarp& warp, double earliest) const {
    const Timing& timing = timings_[warp.next->pc];
    warp.ready = earliest;
    for (int k = 0; k < kBoards; ++k) {
      const bool whole = timing.wait_mask >> k & 1;
      if (!whole && k != timing.partly) continue;
      for (auto& board = warp.boards[k]; int(board.size()) > (whole ? 0 : timing.left_pending);) {
        warp.ready = std::max(warp.ready, board.front());
        board.pop_front();
      }
    }
  }

  void release_barrier(TimedBlock& block) const {
    block.at_barrier = 0;
    for (TimedWarp& warp : block.warps) {
      if (warp.next != warp.end) wait_for_boards(warp, now_ + processor_.barrier);
    }
  }

  const std::vector<BlockTrace>& traces_;
  const Timing* timings_;
  const Processor& processor_;
  Memory memory_;
  std::list<TimedBlock> blocks_;
  Scheduler schedulers_[kSchedulers];
  double now_ = 0, l1_free_ = 0;
  size_t finished_ = 0;
};

}  // namespace

i64 count_clocks(const std::vector<BlockTrace>& blocks, const Timing* timings,
                 const Processor& processor, i64 dram_bytes) {
  return Multiprocessor(blocks, timings, processor, dram_bytes).run();
}

}  // namespace sass
