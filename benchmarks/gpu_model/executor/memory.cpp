// Loads, stores and atomics. Each checks bounds and alignment, and counts its wavefronts.
#include <algorithm>

#include "instruction.h"

namespace sass {
namespace {

enum Space { kGlobal, kShared, kLocal };
enum Use : u8 { kRead = 1, kWrite = 2 };
using Pointers = Lanes<u8*>;

// "[R2.64+UR4+0x10]". Shared, local and constant addresses wrap at 32 bits.
class Address {
 public:
  Address(const Instruction& i, int operand, bool wide) : wrap_(wide ? ~u64(0) : kAll) {
    const std::string& text = i.operands.at(operand);
    const size_t open = text.rfind('[') + 1;
    for (const std::string& term : split(text.substr(open, text.size() - open - 1), '+')) {
      const auto parts = split(term, '.');
      const std::string form = parts.size() > 1 ? parts[1] : "";
      if (term[0] == 'U') {
        uniform_ = i.source(parts[0], 8, 0).row;
      } else if (term[0] == 'R') {
        low_ = i.source(parts[0], 8, 0).row;
        high_ = wide && form != "U32" ? low_ + 1 : kZeros;
        shift_ = form[0] == 'X' ? __builtin_ctz(std::stoi(form.substr(1))) : 0;
      } else {
        offset_ = std::stoll(term, nullptr, 16);
      }
    }
  }

  INLINE Lanes<u64> operator()(const Warp& warp) const {
    const u64 base = offset_ + (u64(warp.rows[uniform_ + 1][0]) << 32 | warp.rows[uniform_][0]);
    const auto add = [*this, base](u32 low, u32 high) {
      return ((u64(high) << 32 | low << shift_) + base) & wrap_;
    };
    return each(add, warp.rows[low_], warp.rows[high_]);
  }

 private:
  int low_ = kZeros, high_ = kZeros, uniform_ = kZeros, shift_ = 0;
  u64 offset_ = 0, wrap_;
};

[[noreturn]] void refuse(const char* space, u64 address, u32 size) {
  char text[100];
  snprintf(text, sizeof text, "%s %s address %#llx",
           address % size ? "misaligned" : "out-of-bounds", space,
           static_cast<unsigned long long>(address));
  throw Fault(text);
}

void note_sector(std::vector<u64>& sectors, u64 sector) {
  if (sectors.empty() || sectors.back() != sector) sectors.push_back(sector);
}

// A wavefront for each 128-byte line. Buffers count as starting on a line, as a GPU's do.
Pointers reach_global(Block& block, u32 lanes, const Lanes<u64>& addresses, u32 size, u8 use) {
  Pointers pointers;
  u64 lines[kLanes], start = 0, length = 0;
  u8* sectors = nullptr;
  int count = 0;
  for_lanes(lanes, [&](int lane) {
    const u64 address = addresses[lane];
    if (address - start >= length) {
      const auto holds = [=](const Buffer& buffer) { return address - buffer.start < buffer.size; };
      const auto found = std::find_if(block.buffers.begin(), block.buffers.end(), holds);
      if (found == block.buffers.end()) refuse("global", address, size);
      start = found->start, length = found->size, sectors = found->sectors.data();
    }
    const u64 offset = address - start, line = start + (offset & ~u64(127));
    if (address & (size - 1) || offset + size > length) refuse("global", address, size);
    sectors[offset / 32] |= use;
    if (block.sectors)
      note_sector(*block.sectors, (start / 32 + offset / 32) * 2 + (use == kWrite));
    if (!count || (line != lines[count - 1] && !std::count(lines, lines + count, line))) {
      lines[count++] = line;
    }
    pointers[lane] = reinterpret_cast<u8*>(address);
  });
  block.traffic.global_wavefronts += count;
  return pointers;
}

// As many wavefronts as the busiest bank has distinct words.
Pointers reach_shared(Block& block, u32 lanes, const Lanes<u64>& addresses, u32 size) {
  Pointers pointers;
  const int unit_bits = __builtin_ctz(std::max(size, 4u));
  const u64 access = ++block.accesses, length = block.shared.size();
  u64* const last_access = block.last_access.data();
  u8* const start = block.shared.data();
  u32 load[32] = {}, most = 0;
  for_lanes(lanes, [&](int lane) {
    const u64 address = addresses[lane], unit = address >> unit_bits;
    if (address & (size - 1) || address + size > length) refuse("shared", address, size);
    most = std::max(most, load[address % 128 >> unit_bits] += last_access[unit] != access);
    last_access[unit] = access;
    pointers[lane] = start + address;
  });
  block.traffic.shared_wavefronts += most;
  return pointers;
}

Pointers reach_local(Warp& warp, const Lanes<u64>& addresses, u32 size) {
  Block& block = *warp.block;
  Pointers pointers;
  for_lanes(warp.active, [&](int lane) {
    const u64 address = addresses[lane];
    if (address % size || address + size > block.local_size) refuse("local", address, size);
    pointers[lane] = &block.local[(warp.first_thread + lane) * block.local_size + address];
  });
  block.traffic.global_wavefronts += (size + 3) / 4;
  return pointers;
}

// One memory operand of an instruction.
struct Access {
  Space space;
  Address address;

  Access(Instruction& i, int operand, Space space)
      : space(space), address(i, operand, space == kGlobal) {
    // Hints for caches, and orderings that hold anyway when one warp runs at a time.
    i.ignore({"E", "U", "CONSTANT", "STRONG", "GPU", "SYS", "SM", "CTA", "EF", "EL", "EN", "EU",
              "LU", "NA", "LTC64B", "LTC128B", "LTC256B", "BYPASS"});
  }

  Pointers operator()(Warp& warp, u32 size, u8 use) const {
    Lanes<u64> addresses = address(warp);
    Space found = space;
    // A generic address has its space in the top byte: see the windows in run.cpp.
    if (const u64 window = addresses[__builtin_ctz(warp.active)] >> 56; window - 1 < 2) {
      found = Space(window);
      addresses = each([](u64 address) { return address & kAll; }, addresses);
    }
    if (found == kGlobal) return reach_global(*warp.block, warp.active, addresses, size, use);
    if (found == kShared) return reach_shared(*warp.block, warp.active, addresses, size);
    return reach_local(warp, addresses, size);
  }
};

// `decode(element, words)` for the size that the instruction names.
template <typename F>
Step sized(Instruction& i, F decode) {
  using One = std::integral_constant<int, 1>;
  switch (i.choice({"U8", "S8", "U16", "S16", "64", "128"})) {
    case 0:
      return decode(u8(), One());
    case 1:
      return decode(int8_t(), One());
    case 2:
      return decode(uint16_t(), One());
    case 3:
      return decode(int16_t(), One());
    case 4:
      return decode(u32(), std::integral_constant<int, 2>());
    case 5:
      return decode(u32(), std::integral_constant<int, 4>());
    default:
      return decode(u32(), One());
  }
}

template <typename T>
INLINE T read(const void* pointer) {
  T value;
  std::memcpy(&value, pointer, sizeof value);
  return value;
}

template <Space kSpace>
Step load(Instruction& i) {
  const Access access(i, 1, kSpace);
  if (i.count() != 2) throw Fault("unknown form");
  return sized(i, [&](auto element, auto words) -> Step {
    return [=, out = i.out(0)](Warp& warp) {
      const Pointers from = access(warp, sizeof element * words, kRead);
      for_lanes(warp.active, [&](int lane) {
        for (int word = 0; word < words; ++word) {
          warp.rows[out.row + word][lane] = read<decltype(element)>(from[lane] + 4 * word);
        }
      });
    };
  });
}

template <Space kSpace>
Step store(Instruction& i) {
  const Access access(i, 0, kSpace);
  return sized(i, [&](auto element, auto words) -> Step {
    return [=, row = i.in(1).row](Warp& warp) {
      const Pointers to = access(warp, sizeof element * words, kWrite);
      for_lanes(warp.active, [&](int lane) {
        for (int word = 0; word < words; ++word) {
          std::memcpy(to[lane] + 4 * word, &warp.rows[row + word][lane], sizeof element);
        }
      });
    };
  });
}

Step load_constant(Instruction& i) {
  const std::string& bank = i.banks.at(std::stoul(i.operands.at(1).substr(2), nullptr, 16));
  const Address address(i, 1, false);
  return sized(i, [&](auto element, auto words) -> Step {
    return [=, &bank, out = i.out(0)](Warp& warp) {
      const Lanes<u64> offsets = address(warp);
      for_lanes(out.row >= kUniformRegisters ? kAll : warp.active, [&](int lane) {
        const u64 offset = offsets[lane];
        if (offset + sizeof element * words > bank.size()) refuse("constant", offset, 1);
        for (int word = 0; word < words; ++word) {
          warp.rows[out.row + word][lane] = read<decltype(element)>(&bank[offset + 4 * word]);
        }
      });
    };
  });
}

// LDGSTS. It completes at once, so a missing wait goes unseen.
Step copy_to_shared(Instruction& i) {
  const Access target(i, 0, kShared);
  const Address source(i, 1, true);
  const In<u32> wanted = i.count() > 2 ? i.predicate(2) : predicate_named("PT");
  const u32 size = 4 << (i.choice({"64", "128"}) + 1);
  // The low bits of the address then say how many bytes to leave out.
  const u64 shortfall = i.has("ZFILL") ? size - 1 : 0;
  return [=](Warp& warp) {
    const Pointers to = target(warp, size, kWrite);
    const u32 lanes = warp.active & ballot(wanted(warp));
    const Lanes<u64> given = source(warp);
    const auto aligned = each([=](u64 address) { return address & ~shortfall; }, given);
    const Pointers from = reach_global(*warp.block, lanes, aligned, size, kRead);
    for_lanes(warp.active, [&](int lane) { std::memset(to[lane], 0, size); });
    for_lanes(lanes, [&](int lane) {
      std::memcpy(to[lane], from[lane], size - (given[lane] & shortfall));
    });
  };
}

// LDSM: each eight lanes point to the rows of one 8 x 8 matrix of 16-bit elements.
Step load_matrices(Instruction& i) {
  const bool transposed = i.has("MT88");
  const int matrices = 1 << (i.choice({"2", "4"}) + 1);
  i.ignore({"16", "M88"});
  return [=, out = i.out(0), address = Address(i, 1, false)](Warp& warp) {
    if (warp.active != kAll) throw Fault("the warp has diverged");
    const Lanes<u64> addresses = address(warp);
    for (int m = 0; m < matrices; ++m) {
      const Pointers rows = reach_shared(*warp.block, 0xFFu << 8 * m, addresses, 16);
      Row& result = warp.rows[out.row + m];
      for (int row = 0; row < 8; ++row) std::memcpy(&result[4 * row], rows[8 * m + row], 16);
      if (transposed) result = transposed_matrix(result);
    }
  };
}

template <typename T>
std::function<T(T, T, T)> atomic_update(Instruction& i) {
  if (i.has("ADD")) return [](T old, T a, T) { return old + a; };
  if (i.has("MIN")) return [](T old, T a, T) { return std::min(old, a); };
  if (i.has("MAX")) return [](T old, T a, T) { return std::max(old, a); };
  if (i.has("EXCH")) return [](T, T a, T) { return a; };
  if constexpr (std::is_integral_v<T>) {
    if (i.has("POPC") && i.has("INC")) return [](T old, T, T) { return old + 1; };
    if (i.has("INC")) return [](T old, T a, T) { return old >= a ? 0 : old + 1; };
    if (i.has("DEC")) return [](T old, T a, T) { return old == 0 || old > a ? a : old - 1; };
    if (i.has("AND")) return [](T old, T a, T) { return old & a; };
    if (i.has("OR")) return [](T old, T a, T) { return old | a; };
    if (i.has("XOR")) return [](T old, T a, T) { return old ^ a; };
    if (i.choice({"CAS", "CAST"}) >= 0) return [](T old, T a, T b) { return old == a ? b : old; };
  }
  throw Fault("unknown atomic");
}

template <typename T>
Step atomic_on(Instruction& i, Space space) {
  i.take_predicate_out(0);
  if (i.opcode == "RED") i.operands.insert(i.operands.begin(), "RZ");
  const Access access(i, 1, space);
  const bool gives_success = i.has("SPIN");
  const auto update = atomic_update<T>(i);
  const In<T> a = i.count() > 2 ? i.in<T>(2) : In<T>{}, b = i.count() > 3 ? i.in<T>(3) : In<T>{};
  i.ignore({"FTZ", "RN", "32"});
  return [=, out = i.out(0)](Warp& warp) {
    const Pointers at = access(warp, sizeof(T), kRead | kWrite);
    const Lanes<T> first = a(warp), second = b(warp);
    Lanes<T> old{};
    for_lanes(warp.active, [&](int lane) {
      old[lane] = read<T>(at[lane]);
      const T value = update(old[lane], first[lane], second[lane]);
      std::memcpy(at[lane], &value, sizeof value);
    });
    if (!gives_success) return out(warp, old);
    out(warp, each([](T old, T expected) { return u32(old == expected); }, old, first));
  };
}

template <Space kSpace>
Step atomic(Instruction& i) {
  switch (i.choice({"F32", "F64", "S32", "S64", "64"})) {
    case 0:
      return atomic_on<float>(i, kSpace);
    case 1:
      return atomic_on<double>(i, kSpace);
    case 2:
      return atomic_on<i32>(i, kSpace);
    case 3:
      return atomic_on<i64>(i, kSpace);
    case 4:
      return atomic_on<u64>(i, kSpace);
    default:
      return atomic_on<u32>(i, kSpace);
  }
}

}  // namespace

const Decoders kMemory = {
    {"ATOM", atomic<kGlobal>},  {"ATOMG", atomic<kGlobal>}, {"ATOMS", atomic<kShared>},
    {"LD", load<kGlobal>},      {"LDC", load_constant},     {"LDG", load<kGlobal>},
    {"LDGSTS", copy_to_shared}, {"LDL", load<kLocal>},      {"LDS", load<kShared>},
    {"LDSM", load_matrices},    {"RED", atomic<kGlobal>},   {"ST", store<kGlobal>},
    {"STG", store<kGlobal>},    {"STL", store<kLocal>},     {"STS", store<kShared>},
};

}  // namespace sass
