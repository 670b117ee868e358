"""Exact derivatives of design columns with respect to raw variables.

Each factor's expression is differentiated by the rules of calculus, so no step size has to suit
the column's range. At a kink a row gets the right-hand derivative, or the left-hand one at the
variable's largest value.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from shardstrap.arrays import Floats, Integers, dense
from shardstrap.data.formulas.design import Design
from shardstrap.data.formulas.evaluation import evaluate_numbers
from shardstrap.data.formulas.syntax import COMPARISONS, Node
from shardstrap.data.formulas.terms import Factor
from shardstrap.data.formulas.transforms import STATEFUL, Powers, Spline, Standardise

# Operations whose value moves only in jumps.
_JUMPS = COMPARISONS | {"and", "or", "not", "in", "is_missing", "sign", "floor", "ceil", "//"}
# A branch is chosen this share of the value away from it: a few units in the last place.
_NUDGE = 2.0**-48


def _node(op: str, *args: Node | float) -> Node:
    return Node(op, tuple(a if isinstance(a, Node) else Node("constant", value=a) for a in args))


_ZERO, _ONE = Node("constant", value=0.0), Node("constant", value=1.0)

# The derivative of f(a) in a.
_SLOPES: dict[str, Callable[[Node], Node]] = {
    "negative": lambda _: Node("constant", value=-1.0),
    "log": lambda a: _node("/", 1, a),
    "log2": lambda a: _node("/", 1 / np.log(2), a),
    "log10": lambda a: _node("/", 1 / np.log(10), a),
    "log1p": lambda a: _node("/", 1, _node("+", 1, a)),
    "exp": lambda a: _node("exp", a),
    "expm1": lambda a: _node("exp", a),
    "sqrt": lambda a: _node("/", 0.5, _node("sqrt", a)),
    "sin": lambda a: _node("cos", a),
    "cos": lambda a: _node("negative", _node("sin", a)),
    "tan": lambda a: _node("^", _node("cos", a), -2),
    "tanh": lambda a: _node("-", 1, _node("^", _node("tanh", a), 2)),
    "asinh": lambda a: _node("^", _node("+", 1, _node("^", a, 2)), -0.5),
}


def _piecewise(node: Node, variables: Collection[str], inside: bool = False) -> Node:
    """The same expression with its kinks written as branches, in two operations of our own.

    "nudged" marks a variable where it chooses a branch. "slope" stands for a term with state, such
    as a spline, and its value holds that term and an order of derivative.
    """
    op, args = node.op, node.args
    if op == "column":
        return Node("nudged", (node,)) if inside and node.value in variables else node
    if op == "abs":
        node = _node("*", _node("sign", *args), *args)
    elif op in ("minimum", "maximum"):
        node = _node("ifelse", _node("<=" if op == "minimum" else ">=", *args), *args)
    elif op == "%":
        node = _node("-", args[0], _node("*", args[1], _node("//", *args)))
    elif op == "ifelse":
        node = _node(op, _node("!=", args[0], 0), *args[1:])
    elif op in STATEFUL:
        node = Node("slope", args, (node, 0))
    inside = inside or node.op in _JUMPS
    return replace(node, args=tuple(_piecewise(arg, variables, inside) for arg in node.args))


def _sum(*terms: Node) -> Node:
    present = [term for term in terms if term != _ZERO]
    return reduce(partial(_node, "+"), present) if present else _ZERO


def _times(*factors: Node) -> Node:
    if _ZERO in factors:
        return _ZERO
    return reduce(partial(_node, "*"), [f for f in factors if f != _ONE] or [_ONE])


def _derivative(node: Node, variable: str) -> Node:
    """The derivative of a piecewise expression, between its jumps."""
    op = node.op
    if op in _JUMPS or variable not in node.columns:
        return _ZERO
    if op == "column":
        return _ONE
    a, b = node.args[0], node.args[-1]
    da, db = _derivative(a, variable), _derivative(b, variable)
    minus = _SLOPES["negative"](a)
    if op in ("+", "-"):
        return _sum(da, db if op == "+" else _times(minus, db))
    if op == "*":
        return _sum(_times(da, b), _times(a, db))
    if op == "/":
        return _sum(_times(da, _node("/", 1, b)), _times(minus, db, _node("/", node, b)))
    if op == "^":
        lower = _node("^", a, _node("-", b, 1))
        return _sum(_times(b, lower, da), _times(node, _node("log", a), db))
    if op == "ifelse":
        return _sum(_times(a, _derivative(node.args[1], variable)), _times(_node("not", a), db))
    if op in _SLOPES:
        return _times(_SLOPES[op](a), da)
    term, order = node.value
    return _times(Node("slope", (a,), (term, order + 1)), da)


def _state_slope(state: Any, order: int, values: Floats) -> Floats:
    """The derivative of a centring, a polynomial basis or a spline basis."""
    if order == 0:
        return np.asarray(state(values))
    if isinstance(state, Standardise):
        return np.full(len(values), (order == 1) / state.spread)
    if isinstance(state, Spline):
        from scipy.interpolate import BSpline

        if order > state.degree:
            return np.zeros((len(values), state.mixing.shape[1]))
        inside = np.clip(values, *state.knots[[0, -1]]) if state.natural else values
        return np.asarray(BSpline(state.knots, state.mixing, state.degree)(inside, nu=order))
    if isinstance(state, Powers):
        basis = [Polynomial.basis(power) for power in range(1, state.degree + 1)]
    else:  # The recurrence, about the mean so that a variable far from zero keeps its digits.
        basis, values = [Polynomial([0.0]), Polynomial([state.n**-0.5])], values - state.a[0]
        for k, norm in enumerate(state.b):
            line = Polynomial([state.a[0] - state.a[k], 1.0])
            basis.append((line * basis[-1] - (state.b[k - 1] if k else 0.0) * basis[-2]) / norm)
        basis = basis[2:]
    return np.column_stack([polynomial.deriv(order)(values) for polynomial in basis])


def _values(node: Node, design: Design, frame: pd.DataFrame, nudges: Mapping[str, Any]) -> Floats:
    """A piecewise expression or its derivative in every row: (rows,), or (rows, k) for a basis."""
    if node.op in ("+", "*"):  # Transposed, a basis broadcasts against a column.
        a, b = (_values(arg, design, frame, nudges).T for arg in node.args)
        # A branch not taken, or a zero in the chain rule, outweighs an infinite slope.
        return (a + b if node.op == "+" else np.where((a == 0) | (b == 0), 0.0, a * b)).T
    states: dict[Node, Callable[[Floats], Floats]] = {}
    for part in node.walk():
        if part.op == "nudged":
            states[part] = partial(np.add, nudges[part.args[0].value])
        elif part.op == "slope":
            states[part] = partial(_state_slope, design.states[part.value[0]], part.value[1])
    return evaluate_numbers(node, frame, states)


def dense_columns(
    design: Design, frame: pd.DataFrame, columns: Integers, given: dict[Node, Floats] | None = None
) -> Floats:
    """Some columns of the design as an array, with `given` values in place of some factors."""
    return dense(design.matrix(frame, columns, given))


def differentiate(
    design: Design,
    frame: pd.DataFrame,
    columns: Integers,
    variables: Sequence[str],
    limits: Mapping[str, tuple[float, float]],
) -> Floats:
    """Differentiate design columns once for each of `variables`, which may name one twice.

    `limits` holds each variable's smallest and largest value in the whole sample. The result is
    (rows, columns), and not finite where there is no derivative.
    """
    factors = {
        factor.node: _piecewise(factor.node, variables)
        for factor in design.formula.factors
        if set(factor.node.columns) & set(variables)
    }
    nudges = {name: _nudges(frame[name].to_numpy(np.float64), *limits[name]) for name in limits}
    build = partial(dense_columns, design, frame, columns)
    values = partial(_values, design=design, frame=frame, nudges=nudges)
    level = {factor: values(node) for factor, node in factors.items()}
    if any(map(_branches, factors)):  # A row on the edge of a jump keeps its own branch.
        stays = np.isclose(build(level), build(), rtol=1e-9, atol=1e-12).all(axis=1)
        nudges.update({name: nudge * stays for name, nudge in nudges.items()})
        level = {factor: values(node) for factor, node in factors.items()}

    alone = len(factors) == 1 and np.array_equal(design.using(variables[0]), columns)
    total = np.zeros((len(frame), len(columns)))
    # A column is a product of factors, so each derivative falls on one of them in turn.
    for chosen in product(factors, repeat=len(variables)):
        nodes = {factor: factors[factor] for factor in chosen}
        for factor, variable in zip(chosen, variables, strict=True):
            nodes[factor] = _derivative(nodes[factor], variable)
        together = any(nodes.keys() <= {f.node for f in term} for term in design.formula.terms)
        if together and _ZERO not in nodes.values():
            slopes = {factor: values(node) for factor, node in nodes.items()}
            total += build(slopes) if alone else _only_with(build, level, slopes)
    return total


def _nudges(values: Floats, low: float, high: float) -> Floats:
    return np.where(values < high, _NUDGE, -_NUDGE) * np.maximum(np.abs(values), min(high - low, 1))


def _only_with(
    build: Callable[[dict[Node, Floats]], Floats],
    level: dict[Node, Floats],
    slopes: dict[Node, Floats],
) -> Floats:
    """The columns with `slopes` in place of those factors, and zero where a column lacks one."""
    if not slopes:
        return build(level)
    (factor, slope), *others = slopes.items()
    given, zero = (level | {factor: values} for values in (slope, np.zeros_like(slope)))
    return _only_with(build, given, dict(others)) - _only_with(build, zero, dict(others))


def _branches(node: Node) -> list[Node]:
    return [part for part in node.walk() if part.op in _JUMPS or part.op == "%"]


def is_flat(factor: Factor, variable: str) -> bool:
    """Whether a factor changes with the variable only in jumps."""
    return _derivative(_piecewise(factor.node, ()), variable) == _ZERO


def may_jump(factor: Factor, variable: str, design: Design) -> bool:
    """Whether a factor may jump as the variable moves. A plain kink is known not to."""
    for part in _branches(factor.node):
        if variable not in part.columns or part.op in ("and", "or", "not", "is_missing"):
            continue
        edges = [arg.value for arg in part.args if arg.op == "constant"]
        plain = part.op in COMPARISONS and all(not arg.args for arg in part.args)
        if not (plain and edges and factor.node.columns == (variable,)):
            return True
        around = np.nextafter(float(edges[0]), [-np.inf, float(edges[0]), np.inf])
        values = evaluate_numbers(factor.node, pd.DataFrame({variable: around}), design.states)
        if not np.allclose(values, values[1], rtol=1e-9, atol=1e-14 * abs(around[1]) + 1e-12):
            return True
    return False
