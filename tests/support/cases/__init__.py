"""A module for each op, which puts it through the tests that all ops share. Each has:

TYPICAL      small cases by name, with the op's options on. base.py says what a case is.
FREE_SIZES   for each primitive, the (argument, dimension) pairs whose size no other argument has to
             agree with, such as x's batch. The dimension "rank" says that any rank will do. The
             contract must refuse a change to any other size.
LARGE        optionally, cases that are divided among threads
"""

import importlib
import pkgutil

import pytest

from tsfast import functional

TYPICAL, LARGE, FREE_SIZES = {}, [], {}
for _found in pkgutil.iter_modules(__path__):
    _module = importlib.import_module(f"{__name__}.{_found.name}")
    TYPICAL |= getattr(_module, "TYPICAL", {})
    LARGE += getattr(_module, "LARGE", [])
    FREE_SIZES |= getattr(_module, "FREE_SIZES", {})

# The others are only called by rules, which vouch for their arguments.
PUBLIC = {name: case for name, case in TYPICAL.items() if hasattr(functional, case.op)}
each_case = pytest.mark.parametrize("case", TYPICAL.values(), ids=TYPICAL)
