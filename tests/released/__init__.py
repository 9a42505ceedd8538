import sys

from tests.fusion import layers

# The pickles in format1/ and format2/ name these layers by the path that they had.
sys.modules["tests.adapters"] = sys.modules["tests.fusion"]
sys.modules["tests.adapters.layers"] = layers
