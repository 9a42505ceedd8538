from tests.ops.conftest import backend  # noqa: F401
