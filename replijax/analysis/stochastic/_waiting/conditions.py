"""What a run waits for: a test of the frequencies, and a distance that tells how near they are."""

import ast
import functools
import re
from collections.abc import Callable
from typing import Protocol, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.spatial import KDTree

from replijax._core import powers_of_two
from replijax._core.devices import backend
from replijax._core.errors import InputError
from replijax.spaces.coordinates import Coordinates

Until: TypeAlias = str | Callable[..., ArrayLike]
"""Text such as "PC<0.5", a strategy's name, or a function of the frequencies."""

EXAMPLES = "as in 'C<0.5', 'C+PC<=0.1' or 'C==0 or D==0'"
ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
OPPOSITES = {
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
}
SAMPLED_POINTS = 4096  # of each kind, among which a function's target is looked for
FEWEST_ROWS = 4096  # of a call of a compiled function, so that few shapes are compiled


class Condition(Protocol):
    """Both methods take frequencies, one state a row."""

    def holds(self, frequencies: np.ndarray) -> np.ndarray:
        """Whether each state is one that is waited for."""

    def distance(self, frequencies: np.ndarray) -> np.ndarray:
        """A number that falls as a state nears those. It only guides the splitting."""


def condition_of(until: Until, coordinates: Coordinates, rounding: float) -> Condition:
    """Read a user's `until`. Numbers that differ by less than the share `rounding` are equal."""
    if callable(until):
        return _Function(until, coordinates)
    if not isinstance(until, str):
        raise InputError(
            f"until must be a strategy's name, a function of the frequencies, or text, {EXAMPLES}; "
            f"got {until!r}"
        )
    return _Text(until, coordinates, rounding)


class _Text:
    """Comparisons of sums and products, joined by `and`, `or` and `not`. No code is run."""

    def __init__(self, text: str, coordinates: Coordinates, rounding: float) -> None:
        self._text = text
        self._coordinates = coordinates
        self._rounding = rounding
        if text in coordinates.labels or re.fullmatch(r"\s*[^\W\d][\w.]*\s*", text):
            text = f"`{text.strip()}` == 1"  # a strategy that takes over
        # A name that Python could not read stands in backticks, and becomes a string here.
        pieces = text.split("`")
        pieces[::2] = [it.replace("&", " and ").replace("|", " or ") for it in pieces[::2]]
        pieces[1::2] = [repr(it) for it in pieces[1::2]]
        try:
            self._tree = ast.parse("".join(pieces).strip(), mode="eval").body
        except (SyntaxError, ValueError):
            raise self._unreadable() from None
        self.holds(np.zeros((0, len(coordinates.labels))))  # which checks every part of it

    def holds(self, frequencies: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._test(self._tree, frequencies, is_negated=False)[0]

    def distance(self, frequencies: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._test(self._tree, frequencies, is_negated=False)[1]

    def _test(
        self, node: ast.expr, frequencies: np.ndarray, is_negated: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether this part holds, and by how much it misses."""
        match node:
            case ast.UnaryOp(ast.Not(), operand):
                return self._test(operand, frequencies, not is_negated)
            case ast.BoolOp(word, operands):
                tests = [self._test(it, frequencies, is_negated) for it in operands]
                needs_all = isinstance(word, ast.And) != is_negated
            case ast.Compare(first, signs, others) if all(type(it) in OPPOSITES for it in signs):
                sides = [self._number(it, frequencies) for it in (first, *others)]
                tests = [
                    self._compared(OPPOSITES[type(sign)] if is_negated else type(sign), left, right)
                    for sign, left, right in zip(signs, sides, sides[1:], strict=False)
                ]
                needs_all = not is_negated
            case _:
                raise self._unreadable()
        holds, misses = zip(*tests, strict=True)
        if needs_all:
            return functools.reduce(np.logical_and, holds), functools.reduce(np.add, misses)
        return functools.reduce(np.logical_or, holds), functools.reduce(np.minimum, misses)

    def _compared(
        self, sign: type, left: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # Without the slack, 0.1 + 0.2 would be above 0.3, and the wait longer by one individual.
        slack = self._rounding * np.minimum(np.abs(left), np.abs(right))
        excess = right - left if sign in (ast.Gt, ast.GtE) else left - right
        if sign is ast.NotEq:
            return np.abs(excess) > slack, np.zeros_like(excess)
        if sign is ast.Eq:
            excess = np.abs(excess)
        holds = excess < -slack if sign in (ast.Lt, ast.Gt) else excess <= slack
        return holds, np.maximum(excess, 0)

    def _number(self, node: ast.expr, frequencies: np.ndarray) -> np.ndarray:
        match node:
            case ast.Constant(int() | float() as value):
                return np.full(len(frequencies), float(value))
            case ast.Constant(str() as name):
                return frequencies[:, self._coordinates.column(name)]
            case ast.Name() | ast.Attribute():
                return frequencies[:, self._coordinates.column(ast.unparse(node))]
            case ast.UnaryOp(ast.USub(), operand):
                return -self._number(operand, frequencies)
            case ast.BinOp(left, sign, right) if type(sign) in ARITHMETIC:
                sides = self._number(left, frequencies), self._number(right, frequencies)
                return ARITHMETIC[type(sign)](*sides)
        raise self._unreadable()

    def _unreadable(self) -> InputError:
        return InputError(
            f"until={self._text!r} is no condition; compare frequencies, {EXAMPLES}, and put a "
            "strategy's name in backticks unless it is a plain word"
        )


class _Function:
    """A user's function of one state's frequencies. It is compiled if JAX can trace it."""

    def __init__(self, function: Callable[..., ArrayLike], coordinates: Coordinates) -> None:
        self._of_row = lambda row: function(coordinates.state(row))
        self._coordinates = coordinates
        with backend.exact_arithmetic():
            even = {name: np.full(len(it), 1 / len(it)) for name, it in coordinates.columns.items()}
            answer = np.asarray(self._of_row(coordinates.joined(even)))
            if answer.shape or answer.dtype != bool:
                raise InputError(
                    f"until must return True or False, as lambda x: x[0] < 0.5 does; got {answer!r}"
                )
            self._compiled: Callable | None = jax.jit(jax.vmap(self._of_row))
            try:
                jax.eval_shape(self._compiled, np.zeros((1, len(coordinates.labels))))
            except (TypeError, IndexError):  # as JAX's errors of tracing are
                self._compiled = None

    def holds(self, frequencies: np.ndarray) -> np.ndarray:
        with backend.exact_arithmetic():
            if self._compiled is None:
                distinct, places = np.unique(frequencies, axis=0, return_inverse=True)
                return np.array([self._of_row(row) for row in distinct], bool)[places.ravel()]
            rows = len(frequencies)
            spare = powers_of_two.round_up(max(rows, FEWEST_ROWS)) - rows
            return np.asarray(self._compiled(np.pad(frequencies, ((0, spare), (0, 0)))))[:rows]

    def distance(self, frequencies: np.ndarray) -> np.ndarray:
        if self._targets is None:
            return np.zeros(len(frequencies))
        return self._targets.query(frequencies, p=1)[0]

    @functools.cached_property
    def _targets(self) -> KDTree | None:
        """Some points at which it holds. They are drawn from the inside, the faces and corners."""
        random = np.random.default_rng(0)
        blocks = {}
        for name, columns in self._coordinates.columns.items():
            shares = random.exponential(size=(2 * SAMPLED_POINTS, len(columns)))
            kept = shares >= random.random((len(shares), 1)) * shares.max(axis=1, keepdims=True)
            kept[:SAMPLED_POINTS] = True
            blocks[name] = shares * kept / (shares * kept).sum(axis=1, keepdims=True)
        points = np.unique(self._coordinates.joined(blocks), axis=0)
        targets = points[self.holds(points)]
        return KDTree(targets) if len(targets) else None
