"""The expressions that a formula's factors may be: their allow-list, and their evaluation on arrays.

The syntax tree is walked here; it is never compiled. In it, variables are called ``v0``, ``v1``, ...
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstlmm.stations.formula.bases import BASES, MAX_DEGREE, Basis
from xstlmm.stations.values import is_missing, is_text, where_used
from xstlmm.wording import counted

ELEMENTWISE: dict[str, Any] = {
    "I": np.asarray,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "radians", "floor")},
    "minimum": np.minimum,
    "maximum": np.maximum,
}
FUNCTIONS = (*ELEMENTWISE, *BASES, "C", "Treatment")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def check(node: ast.expr, outermost: bool = True) -> None:
    """Raise ValueError for anything but arithmetic, comparisons and the known functions."""
    children: list[ast.expr]
    match node:
        case ast.Name() | ast.Constant(value=int() | float() | str()):
            children = []
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            children = [node.operand]
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            children = [node.left, node.right]
            if isinstance(op, ast.Pow) and not _has_variables(node.right):
                power = setting(node.right)
                if not isinstance(power, int | float) or not abs(power) <= MAX_DEGREE:
                    raise ValueError(f"a power may be {MAX_DEGREE} at most, not {power!r}")
        case ast.Compare(ops=[op]) if type(op) in _OPERATORS:
            children = [node.left, *node.comparators]
        case ast.Call(func=ast.Name(id=name)) if name in ELEMENTWISE:
            children = node.args
            count = getattr(ELEMENTWISE[name], "nin", 1)
            if node.keywords or len(children) != count:
                raise ValueError(f"{name}() takes {counted(count, 'argument(s)')}")
        case ast.Call(func=ast.Name(id=name), args=[first, *_]) if name in (*BASES, "C"):
            if not outermost and name not in ("center", "scale"):
                raise ValueError(f"{name}() gives several columns, so it cannot stand inside an expression")
            children = [first]
            settings(node)
        case _:
            raise ValueError("only arithmetic, single comparisons and the known functions are allowed")
    for child in children:
        check(child, outermost=False)


def _has_variables(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) and part.id[0] == "v" for part in ast.walk(node))


def setting(node: ast.expr) -> Any:
    """The value of a constant argument: a number, text, True or False, or a list of these."""
    match node:
        case ast.Constant(value=value):
            return value
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [setting(item) for item in items]
        case ast.Call(func=ast.Name(id="Treatment")) if len(node.args) + len(node.keywords) == 1:
            return setting(node.args[0] if node.args else node.keywords[0].value)
    if _has_variables(node) or any(called(part) in (*BASES, "C") for part in ast.walk(node)):
        raise ValueError("settings must be constants; put text in quotes")
    check(node)
    return float(Evaluator({}, {}).value(node).item())


def settings(call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
    """The arguments of a call after the first."""
    return [setting(arg) for arg in call.args[1:]], {str(k.arg): setting(k.value) for k in call.keywords}


@dataclass(frozen=True)
class Evaluator:
    """Expressions over variables that broadcast to (time, place).

    `learned` holds each basis by its call. One that is not there yet is learned from the cells in `used`.
    """

    variables: Mapping[str, np.ndarray]
    learned: dict[str, Basis]
    used: np.ndarray | None = None

    def sample(self, values: np.ndarray, *, weighted: bool) -> np.ndarray:
        """The values at the used cells. Unless ``weighted``, one that many cells share is given once."""
        assert self.used is not None
        if not weighted:
            return where_used(values, self.used)
        return np.broadcast_to(values, self.used.shape)[self.used]

    def value(self, node: ast.expr) -> np.ndarray:
        """The value of a checked expression; NaN where it is undefined."""
        with np.errstate(all="ignore"):
            values = self._value(node)
        return values if is_text(values) else np.where(np.isinf(values), np.nan, values)

    def _number(self, node: ast.expr) -> np.ndarray:
        values = self.value(node)
        if is_text(values):
            raise ValueError("it calculates with text; a category stands alone or in C()")
        return values

    def _value(self, node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(id=name):
                return np.full((1, 1), np.pi) if name == "pi" else self.variables[name]
            case ast.Constant(value=value):
                return np.full((1, 1), value if isinstance(value, str) else float(value))  # type: ignore[arg-type]
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](self._number(node.operand))
            case ast.BinOp():
                return _OPERATORS[type(node.op)](self._number(node.left), self._number(node.right))
            case ast.Compare():
                left = self.value(node.left)
                right = self.value(node.comparators[0])
                if is_text(left) != is_text(right):
                    raise ValueError("it compares text with a number")
                holds = _OPERATORS[type(node.ops[0])](left, right)
                return np.where(is_missing(left) | is_missing(right), np.nan, holds)
        assert isinstance(node, ast.Call)
        name = called(node) or ""
        if name in ELEMENTWISE:
            return ELEMENTWISE[name](*map(self._number, node.args))
        x = self._number(node.args[0])
        key = ast.dump(node)
        if key not in self.learned:
            sample = self.sample(x, weighted=name != "harmonics")
            if np.isnan(sample).any():
                return x  # the caller reports where it is undefined
            args, options = settings(node)
            self.learned[key] = BASES[name](sample, *args, **options)
        return self.learned[key][0](x)
