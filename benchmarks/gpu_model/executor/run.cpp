// Control flow, and the entry point. Blocks run one after another. Within a block each warp runs
// as far as the next barrier before the following warp starts.
#include <algorithm>
#include <set>

#include "instruction.h"
#include "stalls.h"

namespace sass {

// Mirrored in __init__.py.
struct Job {
  const char* listing;
  const char* banks[5];
  i64 bank_sizes[5];
  const u64* buffers;  // Pairs of start and size.
  i64 buffer_count;
  u32 grid[3], threads[3], shared_size, local_size;
  const Timing* timings;
  Processor processor;
  // Results.
  i64* executed;  // How often a warp issued each instruction.
  i64 read_bytes, written_bytes, global_wavefronts, shared_wavefronts;
  i64 clocks, failed_at;
  char error[200];
};

namespace {

constexpr i64 kMostInstructionsOfABlock = 2'000'000'000;
constexpr int kInstructionBytes = 16;

enum class Flow {
  kUndecoded,
  kNext,
  kBranch,
  kBranchIfDiverged,
  kBranchIfConverged,
  kBranchByRegister,
  kExit,
  kDiverge,   // BSSY notes the lanes that
  kConverge,  // BSYNC waits for,
  kLeave,     // unless they BREAK.
  kSaveLanes,
  kRestoreLanes,
  kWarpBarrier,
  kBlockBarrier,
};

struct Decoded {
  Flow flow = Flow::kUndecoded;
  bool guarded = false, needs_all_votes = false;
  In<u32> guard, condition = predicate_named("PT"), value;
  Out out;
  i64 target = 0;  // An address, or the number of a convergence barrier.
  Step step;
};

void decode_flow(Instruction& i, int pc, Decoded& d) {
  const std::string& op = i.opcode;
  if (i.is_predicate(0)) {
    d.condition = i.predicate(0);
    i.operands.erase(i.operands.begin());
  }
  const auto barrier = [&](int operand) { return std::stoi(i.operands.at(operand).substr(1)); };
  if (op == "BRA" || op == "CALL") {
    constexpr Flow kKinds[] = {Flow::kBranch, Flow::kBranchIfDiverged, Flow::kBranchIfConverged};
    d.flow = kKinds[i.choice({"DIV", "CONV"}) + 1], d.target = i.number(i.count() - 1);
    i.ignore({"REL", "NOINC", "U"});
  } else if (op == "RET" || op == "BRX") {
    const auto parts = split(i.operands.at(0), ' ');
    d.flow = Flow::kBranchByRegister, d.value.row = i.source(parts.at(0), 4, 0).row;
    d.target =
        std::stoll(parts.at(1), nullptr, 16) + (op == "BRX" ? (pc + 1) * kInstructionBytes : 0);
    i.ignore({"REL", "NODEC"});
  } else if (op == "EXIT") {
    d.flow = Flow::kExit;
  } else if (op == "BSSY" || op == "BSYNC" || op == "BREAK") {
    d.flow = op == "BSSY" ? Flow::kDiverge : op == "BSYNC" ? Flow::kConverge : Flow::kLeave;
    d.target = barrier(0);
  } else if (op == "BMOV") {
    const bool restores = i.operands.at(0)[0] == 'B';
    d.flow = restores ? Flow::kRestoreLanes : Flow::kSaveLanes, d.target = barrier(!restores);
    restores ? void(d.value = i.in(1)) : void(d.out = i.out(0));
    i.ignore({"32", "CLEAR"});
  } else if (op == "WARPSYNC") {
    d.flow = Flow::kWarpBarrier, d.value = i.in(0);
    i.ignore({"EXCLUSIVE"});
  } else if (op == "BAR") {
    const bool reduces = i.has("RED");
    if (i.count() != 1 + reduces) throw Fault("unknown form");
    d.flow = Flow::kBlockBarrier, d.value = i.predicate(1), d.needs_all_votes = i.has("AND");
    i.ignore({"SYNC", "DEFER_BLOCKING", "OR", "POPC"});
  } else {
    throw Fault("unknown instruction");
  }
}

Decoded decode(const std::string& line, int pc, const Banks& banks) {
  // These order or wait, which changes nothing when every access completes at once.
  static const std::set<std::string> kIdle = {"CCTL",   "DEPBAR", "ERRBAR", "LDGDEPBAR",
                                              "MEMBAR", "NOP",    "YIELD",  "NANOSLEEP"};
  Instruction i(line, banks);
  Decoded d;
  d.flow = Flow::kNext, d.guarded = !i.guard.empty();
  if (d.guarded) d.guard = predicate_named(i.guard);
  if (kIdle.count(i.opcode)) {
    d.step = [](Warp&) {};
    return d;
  }
  for (const Decoders* family : {&kInteger, &kFloating, &kMemory, &kCollective}) {
    const auto found = family->find(i.opcode.substr(i.opcode[0] == 'U'));
    if (found != family->end()) d.step = found->second(i);
  }
  if (!d.step) decode_flow(i, pc, d);
  i.check_understood();
  return d;
}

// Lanes of a warp that run together.
struct Path {
  int pc;
  u32 lanes;
  Flow waits_at = Flow::kNext;
  u32 detail = 0;  // The number of a convergence barrier, or the lanes of a warp barrier.
};

struct RunningWarp : Warp {
  std::vector<Path> paths;
  u32 alive, expected[16];
  WarpTrace* trace;
};

class Machine {
 public:
  explicit Machine(Job& job) : job_(job), lines_(split(job.listing, '\n')), code_(lines_.size()) {
    for (int k = 0; k < 5; ++k) banks_.emplace_back(job.banks[k], job.bank_sizes[k]);
    // The driver's part of bank 0: sizes, the generic windows of shared and local memory, the
    // stack.
    const u32 header[] = {job.threads[0],
                          job.threads[1],
                          job.threads[2],
                          job.grid[0],
                          job.grid[1],
                          job.grid[2],
                          0,
                          1 << 24,
                          0,
                          2 << 24,
                          job.local_size};
    std::memcpy(banks_[0].data(), header, sizeof header);
    std::copy_n(job.threads, 3, block_.threads);
    threads_ = job.threads[0] * job.threads[1] * job.threads[2];
    warps_.resize((threads_ + kLanes - 1) / kLanes);
    block_.shared.resize(job.shared_size);
    block_.last_access.resize(job.shared_size / 4 + 1);
    block_.local_size = job.local_size;
    block_.local.resize(threads_ * job.local_size);
    for (i64 k = 0; k < job.buffer_count; ++k) {
      const u64 size = job.buffers[2 * k + 1];
      block_.buffers.push_back({job.buffers[2 * k], size, std::vector<u8>(size / 32 + 1)});
    }
  }

  void run() {
    auto& [x, y, z] = block_.index;
    i64 started = 0;
    for (z = 0; z < job_.grid[2]; ++z) {
      for (y = 0; y < job_.grid[1]; ++y) {
        // The first multiprocessor gets as many blocks as any.
        for (x = 0; x < job_.grid[0]; ++x) run_block(started++ % job_.processor.count == 0);
      }
    }
    for (const Buffer& buffer : block_.buffers) {
      i64 read = 0, written = 0;
      for (const u8 use : buffer.sectors) read += use & 1, written += use >> 1;
      job_.read_bytes += 32 * read, job_.written_bytes += 32 * written;
    }
    const i64 moved = job_.read_bytes + job_.written_bytes;
    job_.clocks = count_clocks(traces_, job_.timings, job_.processor, moved);
  }

  int pc = 0;

 private:
  void run_block(bool is_traced) {
    if (is_traced) traces_.emplace_back(warps_.size());
    std::fill(block_.shared.begin(), block_.shared.end(), 0xFF);  // NaN, in every format.
    block_.traffic = {}, issued_ = 0;
    for (size_t k = 0; k < warps_.size(); ++k) {
      RunningWarp& warp = warps_[k];
      warp.block = &block_, warp.first_thread = k * kLanes;
      warp.alive = kAll >> (kLanes - std::min<u32>(kLanes, threads_ - warp.first_thread));
      warp.paths = {{0, warp.alive}};
      warp.trace = is_traced ? &traces_.back()[k] : nullptr;
    }
    for (bool waiting = true; waiting;) {
      waiting = false, votes_ = 0, voters_ = 0;
      for (RunningWarp& warp : warps_) {
        run_to_barrier(warp);
        waiting |= warp.alive != 0;
        if (warp.trace && warp.alive) warp.trace->back().ends_at_barrier = true;
      }
      block_.last_votes = votes_;
      block_.last_verdict = needs_all_votes_ ? votes_ == voters_ : votes_ > 0;
    }
    const auto [global, shared] = block_.traffic;
    job_.global_wavefronts += global, job_.shared_wavefronts += shared;
  }

  void run_to_barrier(RunningWarp& warp) {
    auto& paths = warp.paths;
    for (;;) {
      const auto ready = [](const Path& path) { return path.waits_at == Flow::kNext; };
      const auto next = std::find_if(paths.begin(), paths.end(), ready);
      if (next == paths.end()) break;
      const Path path = *next;
      paths.erase(next);
      follow(warp, path);
      release_converged(warp);
    }
    for (Path& path : paths) {
      if (path.waits_at != Flow::kBlockBarrier)
        throw Fault("lanes wait for others that never come");
      path.waits_at = Flow::kNext;
    }
    merge(paths);
  }

  static void release_converged(RunningWarp& warp) {
    for (size_t k = 0; k < warp.paths.size(); ++k) {
      const Path first = warp.paths[k];
      if (first.waits_at != Flow::kConverge && first.waits_at != Flow::kWarpBarrier) continue;
      const auto same = [&](const Path& path) {
        return path.waits_at == first.waits_at && path.detail == first.detail;
      };
      u32 missing = first.waits_at == Flow::kConverge ? warp.expected[first.detail] : first.detail;
      for (const Path& path : warp.paths) missing &= same(path) ? ~path.lanes : kAll;
      if (missing & warp.alive) continue;
      for (Path& path : warp.paths) path.waits_at = same(path) ? Flow::kNext : path.waits_at;
    }
    merge(warp.paths);
  }

  // Joins the paths that are ready at the same instruction, and puts the earliest first.
  static void merge(std::vector<Path>& paths) {
    if (paths.size() < 2) return;
    std::sort(paths.begin(), paths.end(), [](auto& a, auto& b) { return a.pc < b.pc; });
    for (size_t k = paths.size() - 1; k > 0; --k) {
      Path &a = paths[k - 1], &b = paths[k];
      if (a.pc == b.pc && a.waits_at == Flow::kNext && b.waits_at == Flow::kNext) {
        a.lanes |= b.lanes;
        paths.erase(paths.begin() + k);
      }
    }
  }

  // Runs a path until it waits, ends or splits, and files what is left of it.
  void follow(RunningWarp& warp, Path path) {
    for (pc = path.pc;; ++pc) {
      Decoded& d = code_.at(pc);
      if (d.flow == Flow::kUndecoded) d = decode(lines_[pc], pc, banks_);
      ++job_.executed[pc], ++issued_;
      if (warp.trace) warp.trace->push_back({pc});
      u32 lanes = d.guarded ? path.lanes & ballot(d.guard(warp)) : path.lanes;
      if (!lanes) continue;
      if (d.flow == Flow::kNext) {
        warp.activate(lanes);
        run_step(d.step, warp);
        continue;
      }
      if (issued_ > kMostInstructionsOfABlock) throw Fault("the block does not end");
      lanes &= ballot(d.condition(warp));
      if (!lanes || !redirect(warp, d, lanes)) continue;
      if (path.lanes & ~lanes) warp.paths.push_back({pc + 1, path.lanes & ~lanes});
      return;
    }
  }

  void run_step(const Step& step, RunningWarp& warp) {
    if (!warp.trace) return step(warp);
    const auto wavefronts = [&] {
      return block_.traffic.global_wavefronts + block_.traffic.shared_wavefronts;
    };
    const i64 before = wavefronts();
    block_.sectors = &warp.trace->back().sectors;
    step(warp);
    block_.sectors = nullptr;
    warp.trace->back().wavefronts = wavefronts() - before;
  }

  // Executes a control instruction. True if `lanes` leave their path.
  bool redirect(RunningWarp& warp, const Decoded& d, u32 lanes) {
    const auto first_value = [&] { return d.value(warp)[__builtin_ctz(lanes)]; };
    switch (d.flow) {
      case Flow::kBranchIfDiverged:
      case Flow::kBranchIfConverged:
        if ((lanes == warp.alive) != (d.flow == Flow::kBranchIfConverged)) return false;
        [[fallthrough]];
      case Flow::kBranch:
        warp.paths.push_back({int(d.target / kInstructionBytes), lanes});
        return true;
      case Flow::kBranchByRegister:
        for_lanes(lanes, [&](int lane) {
          const i64 address = d.target + i32(warp.rows[d.value.row][lane]);
          warp.paths.push_back({int(address / kInstructionBytes), 1u << lane});
        });
        return true;
      case Flow::kExit:
        warp.alive &= ~lanes;
        return true;
      case Flow::kDiverge:
        warp.expected[d.target] = lanes;
        return false;
      case Flow::kLeave:
        warp.expected[d.target] &= ~lanes;
        return false;
      case Flow::kRestoreLanes:
        warp.expected[d.target] = first_value();
        return false;
      case Flow::kSaveLanes:
        for_lanes(lanes, [&](int lane) { warp.rows[d.out.row][lane] = warp.expected[d.target]; });
        return false;
      case Flow::kConverge:
        warp.paths.push_back({pc + 1, lanes, d.flow, u32(d.target)});
        return true;
      case Flow::kWarpBarrier:
        warp.paths.push_back({pc + 1, lanes, d.flow, first_value()});
        return true;
      default:
        votes_ += __builtin_popcount(ballot(d.value(warp)) & lanes);
        voters_ += __builtin_popcount(lanes), needs_all_votes_ = d.needs_all_votes;
        warp.paths.push_back({pc + 1, lanes, Flow::kBlockBarrier});
        return true;
    }
  }

  Job& job_;
  const std::vector<std::string> lines_;
  std::vector<Decoded> code_;
  Banks banks_;
  Block block_{};
  std::vector<RunningWarp> warps_;
  std::vector<BlockTrace> traces_;
  u32 threads_, votes_, voters_;
  bool needs_all_votes_ = false;
  i64 issued_;
};

}  // namespace

extern "C" bool execute(Job* job) {
  Machine machine(*job);
  try {
    machine.run();
    return true;
  } catch (const std::exception& error) {
    job->failed_at = machine.pc;
    snprintf(job->error, sizeof job->error, "%s", error.what());
    return false;
  }
}

}  // namespace sass
