"""How a table is to be read, and how it was."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

DATE_ORDERS = ("dmy", "mdy", "ymd")
GAP_POLICIES = ("auto", "error", "mask", "ignore")
LAYOUTS = ("columns", "rows", "grid")
# Stands in for the record that a checkpoint of format 1 lacks. Checkpoints store its key.
FORMAT1_READING = {"literal": True}


@dataclass(kw_only=True)
class Reading:
    """The options of `read_table`, and two records of plain values that a checkpoint can hold.

    Attributes:
        target: The column to forecast, which is therefore no id and no date.
        text_inputs: The inputs that held text in training. By default their cells decide.
        found: What this reading has settled so far.
        earlier: The same of the training table. It decides only what this table leaves open, so
            a table that is spelled in another way still reads.
    """

    columns: Sequence[str] | None = None
    inputs: Sequence[str] = ()
    id_columns: Sequence[str] | None = None
    date_column: str | None = None
    date_order: str | None = None
    latest_year: int | None = None
    missing: Sequence[Any] | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    gaps: str | None = None
    sheet: str | None = None
    layout: str | None = None
    target: str | None = None
    text_inputs: Collection[str] | None = None
    earlier: Mapping[str, Any] = field(default_factory=dict)
    found: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        allowed = {"date_order": DATE_ORDERS, "decimal": (".", ","), "gaps": GAP_POLICIES}
        for name, choices in (allowed | {"layout": LAYOUTS}).items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise ValueError(f"{name} must be one of {choices}, got {value!r}")
        for name in ("columns", "inputs", "id_columns", "missing"):
            if (value := getattr(self, name)) is not None:
                items = [value] if isinstance(value, str | int | float) else value
                setattr(self, name, tuple(str(item) for item in items if item != ""))
        self.variables = (*(self.columns or ()), *filter(None, [self.target]))
        self.wanted = (*self.variables, *self.inputs)
        for name, kind in (("latest_year", int), ("missing", tuple), ("gaps", str)):
            if getattr(self, name) is None:
                setattr(self, name, self.earlier.get(name))
            # gaps="error" only checks this table, so later ones do not inherit it.
            if getattr(self, name) not in (None, "error"):
                self.found[name] = kind(getattr(self, name))
        if self.format1:
            self.found |= FORMAT1_READING

    @property
    def format1(self) -> bool:
        """Whether date parts, sentinels and row numbers count as data, as in a format 1 model."""
        return "literal" in self.earlier

    @property
    def legacy(self) -> bool:
        """Whether the model is of format 1 or 2. Its table is read as it was, right or wrong."""
        return bool(self.earlier) and "layout" not in self.earlier
