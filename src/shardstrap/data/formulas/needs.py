"""What an analysis needs from the data."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from shardstrap.data.formulas.comparisons import names_date
from shardstrap.data.formulas.evaluation import ARITHMETIC
from shardstrap.data.formulas.expressions import Expression
from shardstrap.data.formulas.filters import Filter
from shardstrap.data.formulas.names import require_columns
from shardstrap.data.formulas.syntax import Node, excerpt, levels_of
from shardstrap.data.formulas.terms import parse_formula
from shardstrap.data.formulas.transforms import STATEFUL
from shardstrap.errors import OptionError

# How a column is used settles how doubtful cells are read: "007" is a name or a number.
Role = Literal["number", "value", "name", "extra"]
_LISTS = (
    "formulas", "numeric", "labels", "identifiers", "columns", "filters", "optional", "expressions",
)  # fmt: skip


@dataclass(frozen=True)
class Needs:
    """The columns, formulas and filters of one analysis.

    A missing value in a column of `formulas`, `numeric`, `labels`, `identifiers`, `columns`,
    `expressions`, `weights` or `cluster` drops the row, and so does a zero in `weights` or
    `counts`. The counts must be among `numeric` too.

    Attributes
    ----------
    numeric
        Columns that must be numbers or booleans.
    labels, identifiers
        Columns of any type whose levels are all collected. Identifiers may have millions.
    columns
        Columns read as they come.
    filters
        Filters that the method evaluates itself. They are checked and their columns are read.
    optional, every_column
        Columns read without dropping rows.
    expressions
        Numbers that the method computes itself. A row in which one is undefined is dropped.
    as_given
        Whether a user's own code sees the columns, through `Profile.given`.
    absorbed, offsets
        Whether the method can fit fixed effects after a bar, and offset().
    """

    formulas: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    identifiers: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    filters: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    every_column: bool = False
    where: str | None = None
    weights: str | None = None
    cluster: str | None = None
    expressions: tuple[Expression, ...] = ()
    as_given: bool = False
    absorbed: bool = False
    offsets: bool = False
    counts: str | None = None

    def __post_init__(self) -> None:
        for field in _LISTS:
            object.__setattr__(self, field, tuple(getattr(self, field)))
        for formula in map(parse_formula, self.formulas):
            if formula.absorbed and not self.absorbed:
                raise OptionError(
                    f"This method cannot absorb the fixed effects after the bar in "
                    f"{excerpt(formula.text)}. Write them as C(x)."
                )
            if formula.offsets and not self.offsets:
                raise OptionError(
                    f"This method takes no {formula.offsets[0].name}. In a linear model, write "
                    "I(y - x) on the left."
                )

    @property
    def grouping(self) -> list[str]:
        """The columns that name clusters, groups or fixed effects."""
        factors = [f for text in self.formulas for f in parse_formula(text).groupings]
        absorbed = [node.value for f in factors if (node := levels_of(f.node)).op == "column"]
        return list(dict.fromkeys((*self.identifiers, *absorbed, *filter(None, [self.cluster]))))

    @property
    def required(self) -> list[str]:
        """The columns in which a missing value drops the row."""
        names = [name for text in self.formulas for name in parse_formula(text).columns]
        names += [*self.numeric, *self.labels, *self.identifiers, *self.columns]
        names += [name for expression in self.expressions for name in expression.node.columns]
        names += [name for name in (self.weights, self.cluster) if name is not None]
        return list(dict.fromkeys(names))

    def columns_to_read(self, available: Sequence[str]) -> list[str]:
        """The columns to read, in the source's order. A misspelt name gets a suggestion."""
        wanted = {*self.required, *self.optional}
        for text in self.formulas:
            require_columns(parse_formula(text).columns, available, f"the formula {excerpt(text)}")
        for condition in self._conditions():
            require_columns(condition.columns, available, f"the filter {excerpt(condition.text)}")
            wanted.update(condition.columns)
        for item in self.expressions:
            user = "" if item.text in item.node.columns else f"the expression {excerpt(item.text)}"
            require_columns(item.node.columns, available, user)
        require_columns([*self.required, *self.optional], available)
        if self.every_column:
            require_columns(available, available)
        return [name for name in available if self.every_column or name in wanted]

    def roles(self, available: Sequence[str]) -> dict[str, Role]:
        """How each column to read is used. Of several uses, the strictest counts."""
        roles: dict[str, Role] = dict.fromkeys(self.columns_to_read(available), "extra")
        uses: list[tuple[str | None, Role]] = [(name, "number") for name in self.numeric]
        uses += [(self.weights, "number"), *((name, "name") for name in self.grouping)]
        uses += [(name, "value") for name in (*self.labels, *self.columns, *self.optional)]
        for node in (*self._terms(), *(condition.node for condition in self._conditions())):
            uses += _uses(node, "value")
        for expression in self.expressions:
            uses += _uses(expression.node, "number")
        for role in ("name", "value", "number"):
            roles.update({name: use for name, use in uses if use == role and name is not None})
        return roles

    def under(self, operations: Collection[str]) -> set[str]:
        """The columns to which one of `operations` is applied directly, outside `where`."""
        parents = [part for part in self._parts(self.filters) if part.op in operations]
        return {arg.value for parent in parents for arg in parent.args if arg.op == "column"}

    def dates_named(self) -> list[tuple[str, str, str]]:
        """Each column that is compared with a date in quotes, with the operation and that date."""
        return [
            (name, part.op, label)
            for part in self._parts((*self.filters, self.where))
            for name, label in part.compared_labels()
            if names_date(label)
        ]

    def _parts(self, filters: Iterable[str | None]) -> list[Node]:
        """Every operation in the formulas, the expressions and `filters`."""
        nodes = [*self._terms(), *(item.node for item in self.expressions)]
        nodes += [Filter(text).node for text in filters if text is not None]
        return [part for node in nodes for part in node.walk()]

    def _terms(self) -> list[Node]:
        formulas = map(parse_formula, self.formulas)
        parts = [(f, formula) for formula in formulas for f in formula.parts]
        return [
            Node("C", (f.node,)) if f in formula.groupings and f not in formula.factors else f.node
            for f, formula in parts
        ]

    def _conditions(self) -> list[Filter]:
        return [Filter(text) for text in (*self.filters, self.where) if text is not None]


def _uses(node: Node, role: Role) -> Iterable[tuple[str, Role]]:
    if node.op == "column":
        yield node.value, role
        return
    if node.op in ("%", "//") and role != "number":
        role = "value"  # The remainder of a long identifier needs all its digits.
    elif node.op in ARITHMETIC or node.op in STATEFUL or node.op in ("cut", "rank", "offset"):
        role = "number"
    elif node.op == "C" or node.labels:
        role = "name"
    else:
        role = "extra" if node.op == "is_missing" else "value"
    for arg in node.args:
        yield from _uses(arg, role)
