import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_file():
    """Finds a data set or golden file that the project may not redistribute."""

    def find(name):
        root = os.environ.get("TSFAST_TEST_DATA")
        if not root:
            pytest.skip(f"needs {name}: set TSFAST_TEST_DATA to the folder that holds it")
        return Path(root) / name

    return find
