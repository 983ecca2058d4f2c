"""Text to tokens, in our spelling and in those of Breach, PRISM, RTAMT and Spin.

Only the `KEYWORDS` are reserved. Any other word is an operator where a name could not stand: before an operand or a
window, or between two operands. So `next & F next` is a name, and that name at some step.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from torch_prstl.logic.formula import And, Constant, Name, Predicate
from torch_prstl.logic.unread import ARITHMETIC, COMPARISON, DRONE, UNREAD_INFIXES, UNREAD_PREFIXES, window_fault
from torch_prstl.logic.wellformed import (
    INFIXES,
    KEYWORDS,
    FormulaError,
    Steps,
    checked_bound,
    checked_window,
    folded,
    stray_character,
)

T = TypeVar("T")

PREFIXES = {
    **dict.fromkeys(["F", "ev"], "EVENTUALLY"),
    **dict.fromkeys(["G", "alw"], "ALWAYS"),
    **dict.fromkeys(["O", "once"], "ONCE"),
    **dict.fromkeys(["H", "historically", "hist"], "HISTORICALLY"),
    **dict.fromkeys(["X", "next"], "NEXT"),
}
UNARY = ("EVENTUALLY", "ALWAYS", "ONCE", "HISTORICALLY")
BINARY = ("UNTIL", "UNLESS", "RELEASE")
BOOLEAN = ("AND", "OR", "IMPLIES", "IFF", "XOR")

_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_WORD = r"(?![0-9])(?:\w|[^\x00-\x7f\s¬∧∨⇒→≤≥≠⇔↔□☐◻◇◊♢⋄○◯⊤⊥])+"
_RELATION = r"(?!<=>|<->|<>|=>|=\?)(?:[<>=]=?|!==?|[≤≥≠])"
_DRONE = rf"\s*@\s*{_WORD}"
_QUANTITY = (
    rf"(?P<distance>distance\s*\(\s*{_WORD}(?:{_DRONE}\s*\)|\s*\)(?:{_DRONE})?))"
    rf"|(?P<signal>{_WORD}(?:{_DRONE})?)(?:\[t\])?"
)
_SIGNS = {
    "IFF": "<->|<=>|[↔⇔]",
    "IMPLIES": "->|=>|[⇒→]",
    "EVENTUALLY": "<>|[◇◊♢⋄]",
    "ALWAYS": r"\[\]|[□☐◻]",
    "NEXT": "[○◯]",
    "RELATION": _RELATION,
    "NOT": "[!~¬]",
    "AND": r"&&?|∧|/\\",
    "OR": r"\|\|?|∨|\\/",
    "TRUE": "⊤",
    "FALSE": "⊥",
    **{"LPAR": r"\(", "RPAR": r"\)", "LSQB": r"\[", "RSQB": r"\]"},
    "NUMBER": _NUMBER,
    "WORD": _WORD,
    "LABEL": f'"{_WORD}"',
    "END": r";?\s*\Z",
    "STRAY": r"\S",
}
_LEXEME = re.compile(r"\s*(?:" + "|".join(f"(?P<{kind}>{sign})" for kind, sign in _SIGNS.items()) + ")")
_OPENS_WINDOW = re.compile(rf"\s*_?(?:\{{|\[(?!\]|t\])|\(\s*{_NUMBER}\s*[,:])")
_WINDOW = re.compile(
    rf"\s*_?(\{{\s*)?\[\s*(?P<start>{_NUMBER})\s*[,:]\s*"
    rf"(?:(?P<end>{_NUMBER})\s*\]|(?i:\+?inf(?:inity)?|∞)\s*[\])])(?(1)\s*\}})"
)
_TEST = re.compile(rf"\s*(?P<relation>{_RELATION})\s*(?P<number>{_NUMBER})")
_MEASURE = re.compile(rf"(?:(?P<low>{_NUMBER})\s*(?P<from>{_RELATION})\s*)?(?:{_QUANTITY})")
_QUERY = re.compile(r"\s*=\s*\?")
_ALIASES = {"≤": "<=", "≥": ">=", "==": "=", "≠": "!=", "!==": "!="}
_MIRRORED = str.maketrans("<>", "><")


class Fault(Exception):
    """An index into the text, and what is wrong there."""


class Lexeme(NamedTuple):
    kind: str
    text: str
    start: int
    end: int
    meaning: Any = None  # an atom's formula, an operator's window, or P's relation and bound; "?" for a query


def at(position: int, build: Callable[..., T], *arguments: object) -> T:
    try:
        return build(*arguments)
    except FormulaError as error:
        raise Fault(position, str(error)) from None


def lexemes(text: str) -> Iterator[Lexeme]:
    position, wants_operand = 0, True
    while (raw := _raw(text, position)).kind != "END":
        _refuse_strays(raw)
        lexeme = _before_operand(text, raw) if wants_operand else _after_operand(text, raw)
        position, wants_operand = lexeme.end, lexeme.kind not in ("ATOM", "RPAR", "RSQB")
        yield lexeme


def raw_lexemes(text: str) -> Iterator[Lexeme]:
    """The words, numbers and signs, before any is given a meaning."""
    position = 0
    while (raw := _raw(text, position)).kind != "END":
        position = raw.end
        yield raw


def _raw(text: str, position: int) -> Lexeme:
    match = _LEXEME.match(text, position)
    assert match and match.lastgroup
    kind, word = match.lastgroup, match[match.lastgroup]
    # Breach writes `until_[0,5]`.
    stem = word.removesuffix("_") if _OPENS_WINDOW.match(text, match.end()) else word
    return Lexeme(KEYWORDS.get(stem.lower(), kind), stem if kind == "WORD" else word, *match.span(kind))


def _refuse_strays(raw: Lexeme) -> None:
    index = stray_character(raw.text) if raw.kind == "WORD" else 0 if raw.kind == "STRAY" else None
    if index is not None:
        character = raw.text[index]
        described = "" if character.isascii() else f" ({unicodedata.name(character, 'unnamed').lower()})"
        problem = ARITHMETIC if character in "+-*/^" else f"{character!r}{described} has no meaning here"
        raise Fault(raw.start + index, {":": COMPARISON, "@": DRONE}.get(character, problem))


def _before_operand(text: str, raw: Lexeme) -> Lexeme:
    query, word = _QUERY.match(text, raw.end), folded(raw.text)
    if query and (word == "P" or raw.kind in ("PMAX", "PMIN")):
        return raw._replace(kind="PMIN" if raw.kind == "PMIN" else "PMAX", end=query.end(), meaning="?")
    if raw.kind in ("TRUE", "FALSE"):
        return raw._replace(kind="ATOM", meaning=Constant(raw.kind == "TRUE"))
    if raw.kind == "LABEL":
        return raw._replace(kind="ATOM", meaning=at(raw.start, Name, raw.text[1:-1]))
    if raw.kind == "WORD" and word in PREFIXES and _takes_operand(text, raw):
        raw = raw._replace(kind=PREFIXES[word])
    if raw.kind == "NEXT":
        if _OPENS_WINDOW.match(text, raw.end):
            raise Fault(raw.start, f"{raw.text} takes no window; for n steps later write F[n,n]")
        return raw._replace(kind="EVENTUALLY", meaning=(1, 1))
    if raw.kind in UNARY:
        return _with_window(text, raw)
    if word == "P" and (test := _TEST.match(text, raw.end)) and _begins_operand(text, test.end(), "LSQB"):
        bound = at(test.start("number"), checked_bound, float(test["number"]))
        return raw._replace(kind="P", end=test.end(), meaning=(_relation(test["relation"]), bound))
    return _atom(text, raw) if raw.kind in ("WORD", "NUMBER") else raw


def _after_operand(text: str, raw: Lexeme) -> Lexeme:
    word = folded(raw.text)
    if raw.kind == "WORD" and word in UNREAD_INFIXES:
        raise Fault(raw.start, UNREAD_INFIXES[word])
    if raw.kind == "RELATION" or (raw.kind == "NUMBER" and word[0] in "+-"):
        raise Fault(raw.start, COMPARISON if raw.kind == "RELATION" else ARITHMETIC)
    raw = raw._replace(kind=INFIXES.get(word, raw.kind))
    return _with_window(text, raw) if raw.kind in BINARY else raw


def _takes_operand(text: str, word: Lexeme) -> bool:
    bound = _TEST.match(text, word.end)
    return bool(_OPENS_WINDOW.match(text, word.end)) or _begins_operand(text, bound.end() if bound else word.end)


def _begins_operand(text: str, position: int, *more: str) -> bool:
    kinds = ("WORD", "LABEL", "NUMBER", "LPAR", "NOT", "TRUE", "FALSE", "NEXT", "EVENTUALLY", "ALWAYS", *more)
    raw = _raw(text, position)
    if folded(raw.text) in INFIXES:
        return not (_OPENS_WINDOW.match(text, raw.end) or _raw(text, raw.end).kind in kinds or _is_bounded(text, raw))
    return raw.kind in kinds and not (
        raw.kind == "NUMBER" and raw.text[0] in "+-" and not _MEASURE.match(text, raw.start)
    )


def _is_bounded(text: str, word: Lexeme) -> bool:
    """As in PRISM's `a U<=5 b`."""
    bound = _TEST.match(text, word.end)
    return bool(bound and _raw(text, bound.end()).kind not in ("END", "RPAR", "RSQB", *BOOLEAN))


def _with_window(text: str, operator: Lexeme) -> Lexeme:
    window: tuple[float, Steps]
    if match := _WINDOW.match(text, operator.end):
        end = min(float(match["end"]), 1e300) if match["end"] else math.inf
        at(match.start("end"), checked_window, 0, end)
        window, place = (float(match["start"]), end), match.start("start")
    elif _OPENS_WINDOW.match(text, operator.end):
        raise Fault(operator.start, window_fault(operator.text, text[operator.end :]))
    elif (match := _TEST.match(text, operator.end)) and _relation(match["relation"]) != "!=":
        steps, place = min(float(match["number"]), 1e300), match.start("number")
        windows = {"<": (0, steps - 1), "<=": (0, steps), "=": (steps, steps), ">=": (steps, math.inf)}
        window = windows.get(_relation(match["relation"]), (steps + 1, math.inf))
    else:
        return operator._replace(meaning=(0, math.inf))
    return operator._replace(end=match.end(), meaning=at(place, checked_window, *window))


def _atom(text: str, raw: Lexeme) -> Lexeme:
    """A name, or a test such as `x > 3`, `3 < x` or `0 < x < 3`."""
    measure = _MEASURE.match(text, raw.start)
    if measure is None:
        _refuse_strays(_raw(text, raw.end))
        return raw
    quantity = "".join((measure["distance"] or measure["signal"]).split())
    test, tests = _TEST.match(text, measure.end()), []
    if measure["low"]:
        tests.append((_relation(measure["from"]).translate(_MIRRORED), float(measure["low"])))
    if test:
        tests.append((_relation(test["relation"]), float(test["number"])))
    if tests:
        parts = [at(raw.start, Predicate, quantity, *one) for one in tests]
        return raw._replace(kind="ATOM", end=(test or measure).end(), meaning=And(*parts) if parts[1:] else parts[0])
    if measure["distance"]:
        raise Fault(raw.start, f"a distance is compared with a number of metres, as in {quantity} > 10")
    following = _raw(text, measure.end())
    if following.kind == "LSQB" or following.text == "{" or _begins_operand(text, measure.end()):
        for pattern, problem in UNREAD_PREFIXES.items():
            if re.fullmatch(pattern, text[raw.start : measure.end()] + following.text * (following.kind != "WORD")):
                raise Fault(raw.start, problem.format(word=raw.text, spaced=" ".join(raw.text)))
    return raw._replace(kind="ATOM", end=measure.end(), meaning=at(raw.start, Name, quantity))


def _relation(sign: str) -> str:
    return _ALIASES.get(sign, sign)
