"""Reads a kernel out of a compiled module: its instructions, resources and arguments."""

import functools
import re
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import triton

from .native import cached, run

_LINE = re.compile(
    r"/\*[0-9a-f]{4,}\*/\s+(?:@(\S+)\s+)?([\w.]+)\s*(.*?)\s*;\s*/\* 0x([0-9a-f]{8})[0-9a-f]{8} \*/"
    r"\s*/\* 0x([0-9a-f]{16}) \*/"
)
_CONTROL_SHIFT = 41
# Attributes in a module's .nv.info sections.
_ARGUMENT_BANK, _ARGUMENT = 0x0A, 0x17


class Instruction(NamedTuple):
    guard: str
    opcode: str
    operands: list[str]
    immediate: str
    """The bits of the encoding that hold a literal operand, in hexadecimal."""
    control: int
    """From the lowest bit: 4 of stall, 1 of yield, 3 for each of two scoreboards, 6 of waits."""

    def __str__(self) -> str:
        return f"{self.guard and f'@{self.guard} '}{self.opcode} {', '.join(self.operands)}"


class _Section(NamedTuple):
    name: int
    type: int
    flags: int
    address: int
    offset: int
    size: int


def _sections(elf: bytes) -> dict[str, bytes]:
    (table,) = struct.unpack_from("Q", elf, 0x28)
    step, count, names = struct.unpack_from("3H", elf, 0x3A)
    found = [_Section(*struct.unpack_from("2I4Q", elf, table + i * step)) for i in range(count)]
    strings = elf[found[names].offset :][: found[names].size]
    return {
        strings[s.name : strings.index(0, s.name)].decode(): elf[s.offset : s.offset + s.size]
        for s in found
    }


def _attributes(info: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position < len(info):
        form, attribute, value = struct.unpack_from("BBH", info, position)
        size = value if form == 4 else 0
        yield attribute, info[position + 4 : position + 4 + size]
        position += 4 + size


def _operands(text: str) -> list[str]:
    return re.findall(r"[^,\s][^,]*?(?=\s*,|$)", text)


class Kernel:
    def __init__(self, module: bytes, name: str) -> None:
        self.name, self._module = name, module
        sections = _sections(module)
        self.constants = {
            int(match[1]): content
            for section, content in sections.items()
            if (match := re.fullmatch(rf"\.nv\.constant([1-3])(\.{re.escape(name)})?", section))
        }
        self.argument_places: dict[int, tuple[int, int]] = {}
        """The offset and the size of each argument, by its position."""
        self.first_argument = 0x160
        for attribute, value in _attributes(sections[f".nv.info.{name}"]):
            if attribute == _ARGUMENT:
                _, position, offset, packed = struct.unpack("IHHI", value)
                self.argument_places[position] = offset, packed >> 18
            elif attribute == _ARGUMENT_BANK:
                self.first_argument = struct.unpack("IHH", value)[1]
        self._dump = cached("kernel.sass", name.encode() + module, self._disassemble).read_text()
        usage = re.search(rf"{name}:\s+REG:(\d+) STACK:(\d+) SHARED:(\d+)", self._dump)
        assert usage is not None
        self.registers, self.stack, self.static_shared = map(int, usage.groups())

    def _disassemble(self, path: Path) -> None:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            Path(file.name).write_bytes(self._module)
            tool = triton.knobs.nvidia.cuobjdump.path
            path.write_text(run(tool, "-res-usage", "-sass", "-fun", self.name, file.name))

    @functools.cached_property
    def instructions(self) -> list[Instruction]:
        lines = _LINE.findall(self._dump.replace(".reuse", ""))
        return [
            Instruction(guard, opcode, _operands(rest), immediate, int(high, 16) >> _CONTROL_SHIFT)
            for guard, opcode, rest, immediate, high in lines
        ]

    @functools.cached_property
    def title(self) -> str:
        """The name, without C++'s mangling and namespaces, and without the common entry point."""
        if not self.name.startswith("_Z"):
            return self.name
        name = re.sub(r"\(anonymous namespace\)::|\w+::", "", run("c++filt", "-p", self.name))
        return re.sub(r"^enter<(.*)>$", r"\1", name.strip()).replace(" ", "")
