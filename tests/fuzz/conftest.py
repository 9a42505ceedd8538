from tests.ops.conftest import backend, cpu  # noqa: F401
