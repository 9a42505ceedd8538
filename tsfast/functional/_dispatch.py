"""The one way from a checked call to a back end."""

from collections.abc import Callable
from typing import Any, TypeVar

from .. import backends
from ..ops.core import call_cache

Result = TypeVar("Result")


def dispatch(
    fused: Callable[[str], Result],
    unfused: Callable[[], Result],
    op: str,
    *arguments: Any,
    **options: Any,
) -> Result:
    """`fused(backend)` if a kernel is worth running on the call, and otherwise `unfused()`.

    `op` is the name of the public function. It and the rest go to `backends.worth_running`. If a
    kernel fails, the next back end takes the call, so `fused` must change state last, and once.
    """
    backend, _ = backends.worth_running(op, *arguments, **options)
    while backend != "reference":
        try:
            return fused(backend)
        except backends.KernelError as error:
            call_cache.give_up(backend, error, forced=backends.requested() != "auto")
        backend, _ = backends.worth_running(op, *arguments, **options)
    return unfused()
