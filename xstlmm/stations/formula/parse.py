"""A formula's text as a response, factors and terms.

Each factor is checked and replaced by a placeholder first, so formulaic sees only the algebra of terms.
"""

import ast
import re
from collections.abc import Container
from dataclasses import dataclass
from functools import lru_cache

from xstlmm.errors import FormulaError
from xstlmm.stations.formula.expression import FUNCTIONS, check

MAX_LENGTH = 10_000
MAX_TERMS = 1000
_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<quoted>`[^`]+`)|(?P<text>'[^'\\\n]*'|"[^"\\\n]*")|(?P<call>{_NAME})(?=\s*\()"""
    rf"|(?P<keyword>\w+)(?=\s*=(?!=))|(?P<name>{_NAME})|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r"|(?P<sign>\*\*|//|[<>=!]=|\S))"
)


@dataclass(frozen=True)
class Factor:
    """A variable or a call: its text, its checked syntax tree, and the variables in it."""

    label: str
    tree: ast.expr
    variables: tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `variables[i]` is ``vi`` in the factors' trees; the intercept is the empty term."""

    response: str
    variables: tuple[str, ...]
    terms: tuple[tuple[Factor, ...], ...]

    @property
    def covariates(self) -> tuple[str, ...]:
        """The variables that the terms use."""
        return tuple(dict.fromkeys(name for term in self.terms for f in term for name in f.variables))


def formula_variables(formula: str, names: Container[object] = ()) -> tuple[str, tuple[str, ...]]:
    """The response of a formula and the variables in its terms. Nothing is evaluated.

    `names`, the variables of the data, lets a response such as ``"flow (m3/s)"`` stand without backticks.

    >>> formula_variables("tmax ~ elevation + harmonics(time, 365.25, 2)")
    ('tmax', ('elevation', 'time'))
    """
    parsed = parse(formula, names)
    return parsed.response, parsed.covariates


def parse(formula: str, names: Container[object] = ()) -> Formula:
    """Parse and check a formula; `names` are the variables of the data."""
    if not isinstance(formula, str) or len(formula) > MAX_LENGTH:
        raise FormulaError(
            f"A formula is text of up to {MAX_LENGTH:,} characters, such as 'tmax ~ elevation', "
            f"not {repr(formula)[:60]}."
        )
    sides = re.fullmatch(r"((?:`[^`]*`|[^~`])*)~(.*)", formula, re.DOTALL)
    left, right = sides.groups() if sides and formula not in names else (formula, "1")
    try:
        return Formula(_response(left, names), *_right_side(right))
    except (RecursionError, MemoryError) as error:
        raise FormulaError("The formula is nested too deeply.") from error


def _response(text: str, names: Container[object]) -> str:
    if text in names:
        return text
    text = text.strip()
    if re.fullmatch(r"`[^`]+`", text):
        return text[1:-1]
    if not text:
        raise FormulaError("The formula has no response. Write it as 'response ~ terms'.")
    if text not in names and re.match(rf"{_NAME}\(", text):
        raise FormulaError(
            f"The response must be a variable's name, not {text!r}. To model a logarithm or a root, use "
            "transform='log' or 'sqrt', which gives results on the original scale."
        )
    if text not in names and "+" in text:
        raise FormulaError(f"A formula has one response, not {text!r}. For several, use fit_many.")
    return text


@lru_cache(maxsize=256)
def _right_side(text: str) -> tuple[tuple[str, ...], tuple[tuple[Factor, ...], ...]]:
    tokens = list(_TOKEN.finditer(text.rstrip()))
    variables: list[str] = []
    factors: dict[str, Factor] = {}
    algebra, start = [], 0
    while start < len(tokens):
        kind, word = _read(tokens[start])
        end = _closing(tokens, start, text) if kind == "call" or word == "{" else start + 1
        if end > start + 1 or kind in ("name", "quoted"):
            factor = _factor(tokens[start:end], variables)
            key = ast.dump(factor.tree)
            factors.setdefault(key, factor)
            algebra.append(f"f{list(factors).index(key)}")
        elif word in ("+", "-", "*", "/", ":", "**", "^", "(", ")") or word.isdecimal():
            algebra.append("**" if word == "^" else word)
        else:
            raise FormulaError(
                f"{word!r} has no meaning between the terms of {text.strip()!r}. Join terms with + * or :, "
                "put arithmetic in I(), and odd names in backticks. Random effects come from covariance=."
            )
        start = end
    found = list(factors.values())
    terms = _terms(" ".join(algebra), text.strip())
    return tuple(variables), tuple(tuple(found[index] for index in term) for term in terms)


def _read(token: re.Match[str]) -> tuple[str, str]:
    kind = token.lastgroup or ""
    return kind, token[kind]


def _closing(tokens: list[re.Match[str]], start: int, text: str) -> int:
    depth = 0
    for index in range(start, len(tokens)):
        sign = tokens[index]["sign"]
        depth += (sign in ("(", "{")) - (sign in (")", "}"))
        if sign and not depth:
            return index + 1
    raise FormulaError(f"A bracket in {text.strip()!r} is not closed.")


def _factor(tokens: list[re.Match[str]], variables: list[str]) -> Factor:
    label = "".join(token[0] for token in tokens).strip()
    words, used = [], []
    for kind, word in map(_read, tokens):
        word = word.removeprefix("np.") if kind == "call" or word == "np.pi" else word
        if kind == "call" and word not in FUNCTIONS:
            raise FormulaError(f"{word}() in {label!r} is not allowed. There are: {', '.join(FUNCTIONS)}.")
        constant = len(tokens) > 1 and word in ("pi", "True", "False", "None")
        if kind == "quoted" or (kind == "name" and not constant):
            used.append(word.strip("`"))
            variables.extend({used[-1]} - set(variables))
            word = f"v{variables.index(used[-1])}"
        words.append({"^": "**", "{": "(", "}": ")"}.get(word, word))
    try:
        tree = ast.parse(" ".join(words), mode="eval").body
        check(tree)
    except SyntaxError as error:
        raise FormulaError(f"{label!r} cannot be read. Put odd names in backticks.") from error
    except (ValueError, OverflowError) as error:
        raise FormulaError(f"{label!r} is not allowed: {error}.") from error
    if not used:
        raise FormulaError(f"{label!r} holds no variable. The intercept is the only constant term.")
    return Factor(label.strip("`") if len(tokens) == 1 else label, tree, tuple(dict.fromkeys(used)))


def _terms(algebra: str, text: str) -> list[tuple[int, ...]]:
    """The terms as indices of factors, with the intercept first."""
    if algebra == "1":
        return [()]  # spares the import
    import formulaic

    try:
        tree = ast.parse(algebra.replace(":", "@"), mode="eval").body
        _most_terms(tree, text)
        terms = formulaic.Formula(algebra, _ordering="none")
        found = [tuple(int(f.expr[1:]) for f in term.factors if f.expr != "1") for term in terms]
    except FormulaError:
        raise
    except (SyntaxError, TypeError, ValueError, formulaic.errors.FormulaicError) as error:
        raise FormulaError(
            f"The terms {text!r} cannot be read. Join them with +, * or :, put arithmetic in I(), and "
            "put names with spaces or signs in backticks; `1` alone is the intercept."
        ) from error
    return sorted(dict.fromkeys(found), key=bool)


def _most_terms(node: ast.expr, text: str) -> int:
    """A bound on the number of terms that are formed on the way, which must stay small."""
    match node:
        case ast.Name() | ast.Constant(value=0 | 1):
            return 1
        case ast.UnaryOp():
            return _most_terms(node.operand, text)
        case ast.BinOp(left=ast.Name(), op=ast.Pow()):
            raise FormulaError(
                f"A power between the terms of {text!r} crosses terms. For a square, write I(x**2)."
            )
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(power))):
            count = max(_most_terms(node.left, text), 2) ** min(power, 64)
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.MatMult()):
            left, right = _most_terms(node.left, text), _most_terms(node.right, text)
            count = left + right + (0 if isinstance(node.op, ast.Add | ast.Sub) else left * right)
        case _:
            raise SyntaxError(text)
    if count > MAX_TERMS:
        raise FormulaError(f"{text[:80]!r} expands to more than {MAX_TERMS:,} terms. Cross fewer of them.")
    return count
