"""Text to formulas. Every character is either understood or pointed at."""

import unicodedata
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedToken, v_args

from torch_prstl.inputs.limits import MAX_FORMULA_CHARACTERS, MAX_FORMULA_NODES, MAX_OPEN_BRACKETS
from torch_prstl.logic import formula as nodes
from torch_prstl.logic.formula import Formula
from torch_prstl.logic.grammar import GRAMMAR
from torch_prstl.logic.parameters import Substitution
from torch_prstl.logic.spelling import BINARY, BOOLEAN, UNARY, Fault, Lexeme, at, lexemes
from torch_prstl.logic.wellformed import FormulaError, Steps

_EXPECTED = {"ATOM": "a name or a formula", "AND": "an operator such as &", "LSQB": "'['", "RSQB": "']'", "RPAR": "')'"}
_WINDOWS = dict(zip(UNARY, (nodes.Eventually, nodes.Always, nodes.Once, nodes.Historically), strict=True))
_SHOWN = 60  # characters on either side of a fault


def parse(text: str) -> Formula:
    """Read a formula such as `G[0,30] (P>=0.9 [F[0,5] a] -> !b)`, or raise `FormulaError`."""
    _require_text(text)
    try:
        return _read(text)
    except Fault as fault:
        raise FormulaError(_point_at(text, *fault.args)) from None


def parse_with(text: str, parameters: Mapping[str, float]) -> Formula:
    """As `parse`, for a formula in which the names of `parameters` stand for their values."""
    _require_text(text)
    substitution = Substitution(text, parameters)
    try:
        return _read(substitution.text)
    except Fault as fault:
        raise FormulaError(_point_at(text, *substitution.as_written(fault).args)) from None


def _require_text(text: object) -> None:
    if not isinstance(text, str):
        raise FormulaError(f"a formula must be text, not {type(text).__name__}")
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise FormulaError(f"the formula is past the limit of {MAX_FORMULA_CHARACTERS:,} characters")
    if not text.strip():
        raise FormulaError("column 1: the formula is empty; write one such as F[0,30] target")


def _read(text: str) -> Formula:
    state = _parser().parse_interactive("")
    read: list[Lexeme] = []
    for lexeme in _within_limits(lexemes(text)):
        try:
            state.feed_token(_token(lexeme))
        except UnexpectedToken:
            raise Fault(lexeme.start, _explain(lexeme, read)) from None
        read.append(lexeme)
    try:
        formula = state.feed_eof()
    except UnexpectedToken:
        raise Fault(len(text.rstrip()), _explain(None, read)) from None
    if read[0].meaning == "?":
        _require_prisms_grouping(read)
    return formula


def _token(lexeme: Lexeme) -> Token:
    token = Token(lexeme.kind, lexeme.text, lexeme.start)
    token.value = lexeme.meaning
    return token


def _within_limits(found: Iterator[Lexeme]) -> Iterator[Lexeme]:
    """Stop early on text that cannot fit the limits, which the nodes would check only once it is all read."""
    brackets = words = 0
    for lexeme in found:
        brackets += (lexeme.kind in ("LPAR", "LSQB")) - (lexeme.kind in ("RPAR", "RSQB"))
        words += lexeme.kind in ("ATOM", "NOT", *UNARY)
        if brackets > MAX_OPEN_BRACKETS:
            raise Fault(lexeme.start, f"brackets are nested past the limit of {MAX_OPEN_BRACKETS:,} levels")
        if words > MAX_FORMULA_NODES:
            raise Fault(lexeme.start, f"the formula is past the limit of {MAX_FORMULA_NODES:,} operators and names")
        yield lexeme


def _require_prisms_grouping(read: list[Lexeme]) -> None:
    """PRISM binds temporal operators loosest, so a query that it would accept may mean something else there."""
    levels: list[list[Lexeme]] = [[]]
    for lexeme in read:
        if lexeme.kind in ("LPAR", "LSQB"):
            levels.append([])
        elif lexeme.kind not in ("RPAR", "RSQB"):
            levels[-1].append(lexeme)
        else:
            level = levels.pop()
            signs, temporal = ([one for one in level if one.kind in kinds] for kinds in (BOOLEAN, UNARY + BINARY))
            if signs and temporal and all(one.kind in BINARY or one.start < signs[0].start for one in temporal):
                raise Fault(
                    signs[0].start,
                    f"PRISM binds {signs[0].text} more tightly than {temporal[0].text}, and this language less; "
                    "add brackets, as in F (a & b) or (F a) & b",
                )


def _explain(found: Lexeme | None, before: list[Lexeme]) -> str:
    """Why `found`, or the end, cannot follow what stands `before` it."""
    # An LALR table merges states, so replaying is the only way to the exact set of what may come next.
    state = _parser().parse_interactive("")
    for lexeme in before:
        state.feed_token(_token(lexeme))
    accepted = state.accepts()
    if (found and found.kind in ("PMAX", "PMIN")) or accepted == {"$END"}:
        return "Pmax and Pmin may stand only at the top, round the whole formula"
    expected = " or ".join(words for kind, words in _EXPECTED.items() if kind in accepted)
    return f"expected {expected}, but " + (f"found {found.text[:20]!r}" if found else "the formula ends")


def _point_at(text: str, position: int, problem: str) -> str:
    start = text.rfind("\n", 0, position) + 1
    line, column = text[start:].partition("\n")[0], position - start
    row = text.count("\n", 0, start) + 1
    place = f"line {row}, column {column + 1}" if "\n" in text.rstrip() else f"column {column + 1}"
    shown = "".join(c if c.isprintable() else " " for c in line)
    left, right = shown[max(column - _SHOWN, 0) : column], shown[column : column + _SHOWN]
    return f"{place}: {problem}\n  {left}{right}\n  {' ' * sum(map(_width, left))}^"


def _width(character: str) -> int:
    if unicodedata.category(character) == "Mn":
        return 0
    return 2 if unicodedata.east_asian_width(character) in ("W", "F") else 1


def _equivalence(left: Formula, right: Formula, negated: bool) -> Formula:
    both_ways = nodes.Implies(left, right) & nodes.Implies(right, left)
    return ~both_ways if negated else both_ways


def _until(kind: str, window: tuple[int, Steps], left: Formula, right: Formula) -> Formula:
    if kind == "RELEASE":
        return ~nodes.Until(*window, ~left, ~right)
    until = nodes.Until(*window, left, right)
    return until | nodes.Always(*window, left) if kind == "UNLESS" else until


@v_args(inline=True)
class _Builder(Transformer):
    """Called as each rule is reduced, so parsing never recurses. A sign's `value` is its lexeme's meaning."""

    def maximise(self, _: Any, inner: Formula) -> Formula:
        return inner

    def minimise(self, sign: Any, inner: Formula) -> Formula:
        return at(sign.start_pos, nodes.Minimise, inner)

    def equivalence(self, left: Formula, sign: Any, right: Formula) -> Formula:
        return at(sign.start_pos, _equivalence, left, right, sign.type == "XOR")

    def implication(self, left: Formula, sign: Any, right: Formula) -> Formula:
        return at(sign.start_pos, nodes.Implies, left, right)

    def disjunction(self, *items: Any) -> Formula:
        return at(items[1].start_pos, nodes.Or, *items[::2])

    def conjunction(self, *items: Any) -> Formula:
        return at(items[1].start_pos, nodes.And, *items[::2])

    def until(self, left: Formula, sign: Any, right: Formula) -> Formula:
        return at(sign.start_pos, _until, sign.type, sign.value, left, right)

    def negation(self, sign: Any, inner: Formula) -> Formula:
        return at(sign.start_pos, nodes.Not, inner)

    def temporal(self, sign: Any, inner: Formula) -> Formula:
        return at(sign.start_pos, _WINDOWS[sign.type], *sign.value, inner)

    def threshold(self, sign: Any, inner: Formula) -> Formula:
        return at(sign.start_pos, nodes.Threshold, *sign.value, inner)

    def atom(self, word: Any) -> Formula:
        return word.value


@cache
def _parser() -> Lark:
    return Lark(GRAMMAR, parser="lalr", lexer="basic", transformer=_Builder())
