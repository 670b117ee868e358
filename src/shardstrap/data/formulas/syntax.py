"""Expressions as trees of allowed operations.

Python's parser supplies the grammar and nothing else. Every name and string is swapped for a
placeholder before it is parsed, and each node of the outcome is translated through an allow-list,
so no text of the user's is ever compiled or run.
"""

from __future__ import annotations

import ast
import difflib
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from shardstrap import limits
from shardstrap.errors import OptionError
from shardstrap.phrases import counted

NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(
    rf"(?P<space>\s+)|(?P<quoted>`[^`]+`)|(?P<string>{STRING})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME})"
    r"|(?P<symbol>%in%|%%|%/%|\*\*|//|&&|\|\||[<>=!]=|[-+*/%^&|!~<>=(),\[\]])"
)
_OTHER_SPACES = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")
# Replacing the tokens, and not the parsed nodes, gives these the precedence they have in R.
_SYMBOLS = {
    "^": "**", "%%": "%", "%/%": "//", "%in%": "in",
    "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not",
}  # fmt: skip
_WORDS = frozenset({"and", "or", "not", "in"})
_CONSTANTS = {
    "True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False,
    "Inf": float("inf"),
}  # fmt: skip
_OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%",
    ast.Pow: "^", ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">",
    ast.GtE: ">=", ast.And: "and", ast.Or: "or",
}  # fmt: skip
ORDERINGS = frozenset({"<", "<=", ">", ">="})
COMPARISONS = ORDERINGS | {"==", "!="}

# Functions of one row, with the number of their arguments.
ROW_FUNCTIONS = {
    **dict.fromkeys(("I", "log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs"), 1),
    **dict.fromkeys(("sign", "floor", "ceil", "sin", "cos", "tan", "tanh", "asinh"), 1),
    **dict.fromkeys(("is_missing", "year", "quarter", "month"), 1),
    "minimum": 2, "maximum": 2, "ifelse": 3,
}  # fmt: skip
# Functions that only a formula may use, with the names of their options in positional order.
TERM_FUNCTIONS = {
    "C": ("reference", "levels"),
    "cut": ("breaks", "right"),
    "center": (),
    "scale": ("center", "scale"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree"),
    "ns": ("df", "knots"),
}
_ALIASES = {
    "factor": "C", "as.factor": "C", "relevel": "C", "ln": "log", "ceiling": "ceil",
    "arcsinh": "asinh", "pmin": "minimum", "pmax": "maximum", "where": "ifelse",
    "is.na": "is_missing", "isna": "is_missing", "isnan": "is_missing", "centre": "center",
}  # fmt: skip
_OPTION_ALIASES = {"ref": "reference", "base": "reference"}
_SPELLINGS = {
    "mean": "To subtract the mean, write center(x).",
    "sd": "To standardise, write scale(x).",
    "standardize": "Write scale(x).",
    "min": "For the smaller of two values in each row, write minimum(a, b).",
    "max": "For the larger of two values in each row, write maximum(a, b).",
    "Q": "Put the column's name in backticks: `my column`.",
    "cr": "For a natural cubic spline, write ns(x, df=4).",
    "s": "For a spline, write ns(x, df=4) or bs(x, df=5).",
    "as.numeric": "Numbers and booleans need no conversion.",
    "interaction": "Write C(a):C(b).",
    "offset": "An offset is a term of its own, as in y ~ x + offset(log(exposure)).",
}


@dataclass(frozen=True)
class Node:
    """An operation on `args`. `value` is a column's name, a constant, or a function's options."""

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None

    def walk(self) -> Iterator[Node]:
        """This node and all below it, left to right."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the expression reads, in order of appearance."""
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.op == "column"))

    @property
    def labels(self) -> list[str]:
        """The texts in quotes that this node compares something with, if it is a comparison."""
        if self.op not in COMPARISONS | {"in"}:
            return []
        given = self.value or [arg.value for arg in self.args if arg.op == "constant"]
        return [item for item in given if isinstance(item, str)]

    def compared_labels(self) -> list[tuple[str, str]]:
        """Each of `labels` that is compared with a plain column, after that column's name."""
        return [(a.value, label) for a in self.args if a.op == "column" for label in self.labels]

    def option(self, name: str, default: Any = None) -> Any:
        """The value of one of a term function's options."""
        return dict(self.value or ()).get(name, default)


def levels_of(node: Node) -> Node:
    """The expression whose distinct values are a factor's levels."""
    return node.args[0] if node.op == "C" else node


def excerpt(text: str) -> str:
    """Quote a user's text in a message, shortened if it is long."""
    return repr(text if len(text) <= 120 else text[:117] + "...")


def check_length(text: object, what: str) -> None:
    """Refuse anything but a string of reasonable length."""
    if not isinstance(text, str):
        raise OptionError(f"A {what} must be a string, not {type(text).__name__}.")
    if re.search("[\ud800-\udfff]", text):
        raise OptionError(f"The {what} holds bytes that are not text. Type it again as UTF-8.")
    if len(text) > limits.MAX_FORMULA_LENGTH:
        raise OptionError(
            f"The {what} has {len(text):,} characters; the limit is "
            f"{limits.MAX_FORMULA_LENGTH:,}. Compute part of it as a column of the data."
        )


def parse_expression(text: str) -> Node:
    """Parse one expression, refusing whatever is not on the allow-list."""
    source, leaves = _mask(text)
    try:
        tree = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise _too_deep(text) from None
    except (SyntaxError, ValueError):
        hint = "Put column names with spaces or symbols in backticks, and text values in quotes."
        if " = " in source:
            hint = "To compare, write == instead of =."
        raise OptionError(f"Cannot read {excerpt(text)}. {hint}") from None
    return _Translator(text, leaves).translate(tree.body, 0)


def _too_deep(text: str) -> OptionError:
    return OptionError(
        f"{excerpt(text)} nests more than {limits.MAX_FORMULA_NESTING} operations. "
        "Compute part of it as a column of the data."
    )


def _mask(text: str) -> tuple[str, dict[str, Node]]:
    """Rewrite `text` as Python source that holds only operators and placeholders."""
    words: list[str] = []
    leaves: dict[str, Node] = {}
    position = depth = 0
    products: set[int] = set()  # The depths at which a product is being written.
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise OptionError(
                f"{excerpt(text)} has an unexpected {text[position]!r} at position {position + 1}. "
                "Close every quote, and put column names with symbols in backticks."
            )
        position, kind, token = match.end(), match.lastgroup, match.group()
        if kind == "space":
            continue
        if kind == "symbol" or token in _WORDS:
            depth += (token in ("(", "[")) - (token in (")", "]"))
            if depth > limits.MAX_FORMULA_NESTING:
                raise _too_deep(text)
            if token in ("%%", "%/%") and depth in products:
                raise OptionError(
                    f"In {excerpt(text)}: R applies {token} before * and /, and Python after. "
                    "Add parentheses."
                )
            sign = token in ("+", "-") and (not words or words[-1][0] not in "v)]")
            if token in ("*", "/"):
                products.add(depth)
            elif token not in (")", "]", "^", "**") and not sign:
                products.discard(depth)
            words.append(_SYMBOLS.get(token, token))
        else:
            words.append(f"v{len(leaves)}")
            leaves[words[-1]] = _leaf(kind, token)
    return " ".join(words), leaves


def tidy_label(label: str) -> str:
    """Text as cells are read: without padding, with plain spaces and composed accents."""
    return _OTHER_SPACES.sub(" ", unicodedata.normalize("NFC", label)).strip().strip("\ufeff\u200b")


def _leaf(kind: str | None, token: str) -> Node:
    if kind == "quoted":
        return Node("column", value=token[1:-1])
    if kind == "string":
        return Node("constant", value=tidy_label(re.sub(r"""\\(['"\\])""", r"\1", token[1:-1])))
    if kind == "number":
        exact = token.isdigit() and len(token) <= 300
        return Node("constant", value=int(token) if exact else float(token))
    if token in _CONSTANTS:
        return Node("constant", value=_CONSTANTS[token])
    return Node("column", value=token)


@dataclass(frozen=True)
class _Translator:
    """Turns Python's tree into ours. A kind of node that is not named here is refused."""

    text: str
    leaves: dict[str, Node]

    def refuse(self, reason: str) -> OptionError:
        return OptionError(f"In {excerpt(self.text)}: {reason}")

    def translate(self, tree: ast.expr, depth: int) -> Node:
        if depth > limits.MAX_FORMULA_NESTING:
            raise _too_deep(self.text)

        def below(*trees: ast.expr) -> tuple[Node, ...]:
            return tuple(self.translate(child, depth + 1) for child in trees)

        match tree:
            case ast.Name(id=name):
                return self.leaves[name]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return Node(_OPERATORS[type(op)], below(left, right))
            case ast.BoolOp(op=op, values=values):
                return Node(_OPERATORS[type(op)], below(*values))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return Node("not", below(operand))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return below(operand)[0]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                (node,) = below(operand)
                if node.op == "constant" and not isinstance(node.value, str):
                    return Node("constant", value=-node.value)
                return Node("negative", (node,))
            case ast.Compare():
                return self.comparison(tree, depth + 1)
            case ast.Call(func=ast.Name(id=name)):
                return self.call(str(self.leaves[name].value), tree, depth + 1)
        raise self.refuse(
            "only columns, numbers, quoted text, arithmetic, comparisons and the documented "
            "functions are allowed, and a list only after `in`."
        )

    def comparison(self, tree: ast.Compare, depth: int) -> Node:
        sides = [tree.left, *tree.comparators]
        # The middle of a < b < c is read twice, so chains inside it would double at every level.
        if any(isinstance(part, ast.Compare) for side in sides[1:-1] for part in ast.walk(side)):
            raise self.refuse("write a < b < c as a < b and b < c when b holds a comparison.")
        links = []
        for op, left, right in zip(tree.ops, sides, sides[1:], strict=False):
            first = self.translate(left, depth)
            if isinstance(op, ast.In | ast.NotIn):
                values = self.literal(right, depth)
                node = Node("in", (first,), values if isinstance(values, tuple) else (values,))
                links.append(node if isinstance(op, ast.In) else Node("not", (node,)))
            else:
                links.append(Node(_OPERATORS[type(op)], (first, self.translate(right, depth))))
        return links[0] if len(links) == 1 else Node("and", tuple(links))

    def literal(self, tree: ast.expr, depth: int) -> Any:
        """A constant, or a tuple of constants."""
        match tree:
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return tuple(self.constant(item, depth) for item in items)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
                function = self.leaves[name].value
                if function == "c" and not keywords:
                    return tuple(self.constant(item, depth) for item in args)
                given = [*args, *(keyword.value for keyword in keywords)]
                if function in ("Treatment", "contr.treatment") and len(given) == 1:
                    return self.constant(given[0], depth)
        return self.constant(tree, depth)

    def constant(self, tree: ast.expr, depth: int) -> Any:
        node = self.translate(tree, depth)
        if node.op != "constant":
            raise self.refuse("lists and options take numbers, True, False or text in quotes.")
        return node.value

    def call(self, written: str, tree: ast.Call, depth: int) -> Node:
        name = re.sub(r"^(np|numpy|math)\.", "", written)
        name = _ALIASES.get(name, name)
        if name in ROW_FUNCTIONS:
            count = ROW_FUNCTIONS[name]
            if tree.keywords or len(tree.args) != count:
                raise self.refuse(f"{written}() takes {counted(count, 'unnamed argument')}.")
            args = tuple(self.translate(arg, depth) for arg in tree.args)
            return args[0] if name == "I" else Node(name, args)
        if name not in TERM_FUNCTIONS:
            raise self.refuse(_unknown_function(written, name))
        names = TERM_FUNCTIONS[name]
        usage = f"write {name}({', '.join(['x', *(f'{option}=' for option in names)])})."
        if not 1 <= len(tree.args) <= 1 + len(names):
            raise self.refuse(usage)
        given = dict(zip(names, tree.args[1:], strict=False))
        for keyword in tree.keywords:
            option = str(self.leaves[keyword.arg].value) if keyword.arg else ""
            option = _OPTION_ALIASES.get(option, option)
            if option not in names or option in given:
                raise self.refuse(usage)
            given[option] = keyword.value
        options = {option: self.literal(value, depth) for option, value in given.items()}
        argument = self.translate(tree.args[0], depth)
        if name == argument.op == "C":  # relevel(factor(x), ref=...)
            options, argument = dict(argument.value) | options, argument.args[0]
        return Node(name, (argument,), tuple(sorted(options.items())))


def _unknown_function(written: str, name: str) -> str:
    known = sorted([*ROW_FUNCTIONS, *TERM_FUNCTIONS], key=str.lower)
    method = name.rpartition(".")[2]
    if name in _SPELLINGS:
        hint = _SPELLINGS[name]
    elif method in ("isna", "isnull", "notna", "notnull"):
        hint = "Write is_missing(x), or not is_missing(x)."
    elif method in ("isin", "between"):
        hint = "Write x in [1, 2], or 1 <= x <= 2."
    elif close := difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.75):
        hint = f"Did you mean {close[0]}()?"
    else:
        hint = f"The functions are {', '.join(known)}."
    return f"{excerpt(written)} is not an allowed function. {hint}"
