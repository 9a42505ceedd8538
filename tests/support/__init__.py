"""What the op tests and the fuzzer share: back ends, inputs, cases and the comparison."""
