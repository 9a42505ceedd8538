import importlib.util
import os

import pytest

from tests.support.triton.interpreter import speed_up

collect_ignore_glob = [] if importlib.util.find_spec("triton") else ["test_*.py"]


@pytest.fixture(autouse=True)
def _quick_interpreter():
    if os.environ.get("TRITON_INTERPRET") == "1":
        speed_up()
