// Integer arithmetic, logic and moves. A uniform instruction, such as UIADD3, is decoded here too.
#include <algorithm>

#include "instruction.h"

namespace sass {
namespace {

// An operand of an addition that carries: -x is ~x + 1, which overflows for x = 0.
struct Addend {
  In<u32> in;
  INLINE Lanes<u64> operator()(const Warp& warp) const {
    return each([in = in](u32 bits) { return u64(bits ^ in.flip) + in.carry; }, warp.rows[in.row]);
  }
};

INLINE Row low_words(const Lanes<u64>& sums) {
  return each([](u64 sum) { return u32(sum); }, sums);
}

INLINE Row carries(const Lanes<u64>& sums, u32 least) {
  return each([=](u64 sum) { return truth(u32(sum >> 32) >= least); }, sums);
}

Step add3(Instruction& i) {
  const Out carry1 = i.take_predicate_out(1), carry2 = i.take_predicate_out(1), out = i.out(0);
  i.ignore({"X"});
  const auto in1 = i.predicate(4), in2 = i.predicate(5);
  if (carry1.row == kDiscarded && carry2.row == kDiscarded) {
    const auto add = [](u32 a, u32 b, u32 c, u32 p, u32 q) { return a + b + c - p - q; };
    return lanewise(out, add, i.in(1), i.in(2), i.in(3), in1, in2);
  }
  const Addend a{i.in(1)}, b{i.in(2)}, c{i.in(3)};
  return [=](Warp& warp) {
    const auto add = [](u64 a, u64 b, u64 c, u32 p, u32 q) { return a + b + c + u32(-p - q); };
    const auto sums = each(add, a(warp), b(warp), c(warp), in1(warp), in2(warp));
    out(warp, low_words(sums));
    carry1(warp, carries(sums, 1));
    carry2(warp, carries(sums, 2));
  };
}

template <typename Factor>
Step wide_multiply_add(const Instruction& i, Out carry, bool high_only) {
  const Out out = i.out(0);
  const In<Factor> a = i.in<Factor>(1), b = i.in<Factor>(2);
  const In<u64> c = i.in<u64>(3);
  const In<u32> carry_in = i.predicate(4);
  return [=](Warp& warp) {
    const auto products =
        each([](Factor a, Factor b) { return u64(a) * u64(b); }, a(warp), b(warp));
    const auto add = [](u64 product, u64 c, u32 p) { return product + c + (p & 1); };
    const auto sums = each(add, products, c(warp), carry_in(warp));
    if (carry.row != kDiscarded) {
      carry(warp, each([](u64 sum, u64 product) { return truth(sum < product); }, sums, products));
    }
    high_only ? out(warp, each([](u64 sum) { return u32(sum >> 32); }, sums)) : out(warp, sums);
  };
}

Step multiply_add(Instruction& i) {
  const Out carry = i.take_predicate_out(1);
  const bool is_unsigned = i.has("U32"), high = i.has("HI");
  i.ignore({"MOV", "SHL", "IADD", "X"});
  if (high || i.has("WIDE")) {
    return (is_unsigned ? wide_multiply_add<u32> : wide_multiply_add<i32>)(i, carry, high);
  }
  if (carry.row != kDiscarded) throw Fault("unknown form");
  const auto formula = [](u32 a, u32 b, u32 c, u32 p) { return a * b + c - p; };
  return lanewise(i.out(0), formula, i.in(1), i.in(2), i.in(3), i.predicate(4));
}

// LEA: a shifted operand, or the high word of a shifted pair, plus another.
Step shift_add(Instruction& i) {
  const Out carry = i.take_predicate_out(1), out = i.out(0);
  const bool high = i.has("HI"), extended = i.has("SX32"), carried = i.has("X");
  const int shift = i.number(i.count() - 1 - carried);
  const In<u32> carry_in = carried ? i.predicate(i.count() - 1) : In<u32>{};
  const In<u32> upper = high && !extended ? i.in(3) : In<u32>{};
  In<u32> lower = i.in(1);
  // Negation applies after the shift.
  const u32 flip = truth(i.operands[1][0] == '-' || i.operands[1][0] == '~'), one = lower.carry;
  lower.flip ^= flip, lower.carry = 0;
  const Addend b{i.in(2)};
  const u32 is_high = truth(high), is_extended = truth(extended);
  return [=](Warp& warp) {
    const auto add = [=](u32 low, u32 top, u64 b, u32 p) {
      top |= (i32(low) >> 31) & is_extended;
      const u32 upper_word = top << shift | low >> 1 >> (31 - shift);
      const u32 shifted = (upper_word & is_high) | (low << shift & ~is_high);
      return u64(shifted ^ flip) + b + (one - p);
    };
    const auto sums = each(add, lower(warp), upper(warp), b(warp), carry_in(warp));
    out(warp, low_words(sums));
    if (carry.row != kDiscarded) carry(warp, carries(sums, 1));
  };
}

// SHF: shifts the pair of operands 3 and 1, and takes one word.
Step funnel_shift(Instruction& i) {
  const bool left = i.choice({"L", "R"}) == 0, wraps = i.has("W");
  const int type = i.choice({"U32", "S32", "U64", "S64"}), word = i.has("HI") ? 32 : 0;
  const u32 wrap = !wraps ? kAll : type < 2 ? 31 : 63, most = type < 2 ? 32 : 63;
  const auto with = [&](auto shift) {
    const auto formula = [=](u32 low, u32 count, u32 high) {
      return u32(shift(u64(high) << 32 | low, u64(std::min(count & wrap, most))) >> word);
    };
    return lanewise(i.out(0), formula, i.in(1), i.in(2), i.in(3));
  };
  if (left) return with([](u64 pair, u64 count) { return pair << count; });
  const u64 is_signed = type % 2;
  return with([=](u64 pair, u64 count) {
    const u64 sign = -(pair >> 63 & is_signed);
    return ((pair ^ sign) >> count) ^ sign;
  });
}

// Any bitwise function of three operands, given by its truth table.
struct Table {
  u32 entry[8];
  explicit Table(int bits) {
    for (int k = 0; k < 8; ++k) entry[k] = truth(bits >> k & 1);
  }
  INLINE u32 operator()(u32 a, u32 b, u32 c) const {
    const auto pick = [](u32 which, u32 zero, u32 one) { return zero ^ ((zero ^ one) & which); };
    return pick(a, pick(b, pick(c, entry[0], entry[1]), pick(c, entry[2], entry[3])),
                pick(b, pick(c, entry[4], entry[5]), pick(c, entry[6], entry[7])));
  }
};

Step logic(Instruction& i) {
  i.ignore({"LUT"});
  const Out nonzero = i.take_predicate_out(0), out = i.out(0);
  const Table table(i.number(4));
  const auto a = i.in(1), b = i.in(2), c = i.in(3), forced = i.predicate(5);
  return [=](Warp& warp) {
    const Row result = each(table, a(warp), b(warp), c(warp));
    out(warp, result);
    if (nonzero.row == kDiscarded) return;
    nonzero(warp, each([](u32 bits, u32 p) { return truth(bits) | p; }, result, forced(warp)));
  };
}

Step predicate_logic(Instruction& i) {
  i.ignore({"LUT"});
  if (i.out(1).row != kDiscarded) throw Fault("unknown form");
  return lanewise(i.out(0), Table(i.number(5)), i.predicate(2), i.predicate(3), i.predicate(4));
}

Step compare(Instruction& i) {
  const Comparison comparison(i);
  const u32 bias = i.has("U32") ? 1u << 31 : 0, extends = truth(i.has("EX"));
  // The high words of a pair leave the outcome to the low words' if they are equal.
  const auto outcome = [=](u32 a, u32 b, u32 low) {
    const u32 deferred = truth(a == b) & extends;
    return (comparison(i32(a ^ bias), i32(b ^ bias)) & ~deferred) | (low & deferred);
  };
  return set_predicates(i, outcome, i.in(2), i.in(3), i.predicate(5));
}

Step min_max(Instruction& i) {
  const u32 bias = i.has("U32") ? 0 : 1u << 31;
  const auto pick = [=](u32 a, u32 b, u32 min) {
    return truth((a ^ bias) < (b ^ bias)) == min ? a : b;
  };
  return lanewise(i.out(0), pick, i.in(1), i.in(2), i.predicate(3));
}

Step permute_bytes(Instruction& i) {
  const auto formula = [](u32 low, u32 selectors, u32 high) {
    const auto byte = [=](int k) {
      const u32 selector = selectors >> 4 * k;
      const u32 value = (selector & 4 ? high : low) >> 8 * (selector & 3) & 255;
      return (selector & 8 ? (value >> 7) * 255 : value) << 8 * k;
    };
    return byte(0) | byte(1) | byte(2) | byte(3);
  };
  return lanewise(i.out(0), formula, i.in(1), i.in(2), i.in(3));
}

Step predicates_to_bits(Instruction& i) {
  const int shift = 8 * (i.choice({"B1", "B2", "B3"}) + 1);
  const Out out = i.out(0);
  const In<u32> rest = i.in(2);
  const u32 chosen = i.number(3);
  const int first = i.opcode[0] == 'U' ? kUniformPredicates : kPredicates;
  return [=](Warp& warp) {
    Row result = rest(warp);
    for_lanes(chosen & 127, [&](int k) {
      const u32 bit = 1u << (shift + k);
      const auto insert = [=](u32 bits, u32 p) { return (bits & ~bit) | (p & bit); };
      result = each(insert, result, warp.rows[first + k]);
    });
    out(warp, result);
  };
}

Step bits_to_predicates(Instruction& i) {
  const std::string byte = i.take_suffix(1);
  const int shift = byte.empty() ? 0 : 8 * (byte.at(1) - '0');
  const In<u32> source = i.in(1);
  const u32 chosen = i.count() > 2 ? i.number(2) : kAll;
  return [=](Warp& warp) {
    for_lanes(chosen & 127, [&](int k) {
      const auto test = [=](u32 bits) { return truth(bits >> (shift + k) & 1); };
      Out{kPredicates + k}(warp, each(test, source(warp)));
    });
  };
}

Step extend(Instruction& i) {
  const bool is_unsigned = i.has("U32");
  const auto formula = [=](u32 value, u32 bits) {
    const u32 spare = 32 - std::min(bits, 32u);
    if (spare == 32) return 0u;
    return is_unsigned ? value << spare >> spare : u32(i32(value << spare) >> spare);
  };
  return lanewise(i.out(0), formula, i.in(1), i.in(2));
}

Step leading_one(Instruction& i) {
  const bool is_unsigned = i.has("U32"), as_shift = i.has("SH");
  const auto formula = [=](u32 value) {
    if (!is_unsigned && i32(value) < 0) value = ~value;
    return !value ? -1 : as_shift ? __builtin_clz(value) : 31 - __builtin_clz(value);
  };
  return lanewise(i.out(0), formula, i.in(1));
}

INLINE u32 reversed(u32 value) {
  u32 result = 0;
  for (int bit = 0; bit < 32; ++bit) result |= (value >> bit & 1) << (31 - bit);
  return result;
}

INLINE u32 bit_field(u32 position, u32 width) {
  return position > 31 ? 0 : u32(((u64(1) << std::min(width, 32u)) - 1) << position);
}

template <auto function, int... kOperands>
Step plain(Instruction& i) {
  return lanewise(i.out(0), [](auto... values) { return function(values...); }, i.in(kOperands)...);
}

INLINE u32 identity(u32 value) { return value; }
INLINE u32 magnitude(u32 value) { return i32(value) < 0 ? -value : value; }
INLINE u32 ones(u32 value) { return __builtin_popcount(value); }

Step select(Instruction& i) {
  const auto pick = [](u32 a, u32 b, u32 first) { return (a & first) | (b & ~first); };
  return lanewise(i.out(0), pick, i.in(1), i.in(2), i.predicate(3));
}

}  // namespace

const Decoders kInteger = {
    {"BMSK", plain<bit_field, 1, 2>},
    {"BREV", plain<reversed, 1>},
    {"FLO", leading_one},
    {"IABS", plain<magnitude, 1>},
    {"IADD3", add3},
    {"IMAD", multiply_add},
    {"IMNMX", min_max},
    {"ISETP", compare},
    {"LEA", shift_add},
    {"LOP3", logic},
    {"MOV", plain<identity, 1>},
    {"P2R", predicates_to_bits},
    {"P2UR", predicates_to_bits},
    {"PLOP3", predicate_logic},
    {"POPC", plain<ones, 1>},
    {"PRMT", permute_bytes},
    {"R2P", bits_to_predicates},
    {"SEL", select},
    {"SGXT", extend},
    {"SHF", funnel_shift},
};

}  // namespace sass
