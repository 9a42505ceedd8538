"""`x * softmax(logits)`."""

from tsfast import functional

from .base import StockCase, frozen


@frozen
class Gate(StockCase):
    op, limits = "softmax_gate", (5, 35, 200)
    least_rank = 1

    @property
    def reduction(self):
        return self.shape[-1]

    def inputs(self, source):
        logits = source.activation(self.shape, self.dtype, self.other_layout, self.values)
        return {"x": self.series(source), "logits": logits}

    def tsfast(self, **inputs):
        return {"y": functional.softmax_gate(**inputs)}

    def stock(self, x, logits):
        return {"y": x * logits.softmax(-1)}


TYPICAL = {"softmax_gate": Gate((3, 37, 19))}
LARGE = [Gate((1025, 3, 17), layout="transposed")]
