import torch

from tsfast.fusion.graph import dry_run


def test_an_output_does_not_pass_for_a_saved_tensor_whose_memory_it_could_reuse():
    def stock(x):  # Backward keeps each sine's input, and not the result.
        for _ in range(8):
            x = (x + 1).sin()
        return [x + 1]

    def keeps_its_result(x):
        return [x.exp()]

    for size in range(1, 200):  # Whether memory is reused is up to the allocator.
        x = torch.randn(size, requires_grad=True)
        found = dry_run.find_corrections(stock, keeps_its_result, [x], (), overwritable=[1])
        assert [index for index, _ in found.copied_outputs] == [0]
