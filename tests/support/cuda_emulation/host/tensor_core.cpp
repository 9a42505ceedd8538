// mma.m16n8k8 on TF32, with the PTX manual's fragments and the arithmetic that has been published
// for the A100: four exact products and the addend are aligned to the largest, each is truncated to
// 25 bits, and their sum is truncated to float32.
#include "cuda_runtime.h"

namespace emulation {
namespace {

// Four neighbouring columns.
using Doubles = double __attribute__((vector_size(32)));
using Longs = int64_t __attribute__((vector_size(32)));
using Ints = int32_t __attribute__((vector_size(16)));

Doubles masked(Doubles values, int64_t mask) { return Doubles(Longs(values) & mask); }

double cut_to_tf32(float value) { return __uint_as_float(__float_as_uint(value) & 0xFFFFE000); }

Doubles add_four(Doubles addend, const double* a, const Doubles* b) {
  constexpr int64_t kExponent = int64_t{0x7FF} << 52, kFloat32Digits = -(int64_t{1} << 29);
  const Doubles terms[] = {addend, a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]};
  Doubles largest = Doubles{} + 0x1p-149, plain_sum{};
  for (const Doubles& term : terms) {
    const Doubles power = masked(term, kExponent);
    largest = power > largest ? power : largest;
    plain_sum += term;
  }
  const Doubles per_unit = 0x1p24 / largest;
  Doubles units{};
  for (const Doubles& term : terms) {
    units += __builtin_convertvector(__builtin_convertvector(term * per_unit, Ints), Doubles);
  }
  return largest < INFINITY ? masked(units * largest * 0x1p-24, kFloat32Digits) : plain_sum;
}

}  // namespace

void multiply(void* const* lanes) {
  double a[16][8];
  Doubles b[2][8], c[16][2];
  for (int lane = 0; lane < 32; ++lane) {
    const Fragments& own = *static_cast<Fragments*>(lanes[lane]);
    const int g = lane / 4, t = lane % 4;
    for (int i = 0; i < 4; ++i) a[g + i % 2 * 8][t + i / 2 * 4] = cut_to_tf32(own.a[i]);
    for (int i = 0; i < 2; ++i) b[g / 4][t + i * 4][g % 4] = cut_to_tf32(own.b[i]);
    for (int i = 0; i < 4; ++i) c[g + i / 2 * 8][t / 2][t % 2 * 2 + i % 2] = own.c[i];
  }
  for (int k = 0; k < 8; k += 4) {
    for (int row = 0; row < 16; ++row) {
      for (int half : {0, 1}) c[row][half] = add_four(c[row][half], a[row] + k, b[half] + k);
    }
  }
  for (int lane = 0; lane < 32; ++lane) {
    const int g = lane / 4, t = lane % 4;
    float* result = static_cast<Fragments*>(lanes[lane])->c;
    for (int i = 0; i < 4; ++i) result[i] = c[g + i / 2 * 8][t / 2][t % 2 * 2 + i % 2];
  }
}

}  // namespace emulation
