"""The steps of a GRU or a tanh RNN."""

from tsfast.backends.reference import recurrence as reference
from tsfast.functional._recurrence import recurrence

from .base import StockCase, draw_flag, frozen


@frozen
class Recurrence(StockCase):
    """`shape` is `[steps, batch, width]`."""

    is_gru: bool = True
    has_bias: bool = True

    op, limits = "recurrence", (9, 40, 35)

    @staticmethod
    def draw_options(random, shape):
        return {"is_gru": draw_flag(random), "has_bias": draw_flag(random)}

    @property
    def reduction(self):
        return self.shape[0] * max(self.shape[1], 3 * self.shape[2])

    def inputs(self, source):
        steps, batch, width = self.shape
        parts = 3 * width if self.is_gru else width
        weight, bias = self.layer(source, parts, width, has_bias=self.has_bias)
        return {
            "inputs": source.activation(
                (steps, batch, parts), self.dtype, self.layout, self.values
            ),
            "initial": source.activation((batch, width), self.dtype, self.other_layout),
            "weight": weight,
            "bias": bias,
        }

    def tsfast(self, **inputs):
        return {"y": recurrence(**inputs)}

    def stock(self, inputs, initial, weight, bias):
        """fusion/test_wide_layers.py holds this against torch's own layers."""
        return {"y": reference.recurrence(inputs, initial, weight, bias)}


TYPICAL = {"rnn": Recurrence((5, 7, 11), is_gru=False), "gru": Recurrence((5, 7, 11))}
LARGE = [Recurrence((24, 130, 33))]
FREE_SIZES = {"recurrence_forward": [("inputs", 0)]}
