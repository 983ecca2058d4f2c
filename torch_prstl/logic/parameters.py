"""Names that stand for numbers in a formula's text, as in `F[0,deadline] a`.

A word is read as a parameter only where the grammar wants a number: as an end of a window, or beside a relation. So a
parameter reserves no word, and one that is called `F` leaves the operator alone. The values are written into the text,
which is then parsed like any other.
"""

from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches
from typing import NamedTuple

from torch_prstl.inputs.errors import suggest
from torch_prstl.inputs.text import composed
from torch_prstl.logic.spelling import BINARY, PREFIXES, UNARY, Fault, Lexeme, raw_lexemes
from torch_prstl.logic.wellformed import INFIXES, folded

_SEPARATORS = (",", ":")
_SIGNS = ("-", "+")
_ENDLESS = ("inf", "infinity", "∞")
_NOTHING = Lexeme("END", "", 0, 0)


class Slot(NamedTuple):
    """A word that stands where a number must."""

    name: str
    start: int  # in the text, with any sign
    end: int
    is_negated: bool
    counts_steps: bool  # it is an end of a window
    compared_with: str = ""  # the word across the relation, if that is no number either


def slots(text: str, names: Collection[str]) -> list[Slot]:
    """In the order of the text. `names` are the known parameters, which tell the two sides of `low < x` apart."""
    return list(_slots([_NOTHING] * 3 + list(raw_lexemes(text)) + [_NOTHING] * 3, names))


def _slots(tokens: list[Lexeme], names: Collection[str]) -> Iterator[Slot]:
    def is_number(token: Lexeme) -> bool:
        return token.kind == "NUMBER" or composed(token.text) in names

    for place, word in enumerate(tokens):
        if word.kind != "WORD":
            continue
        first = place - 1 if tokens[place - 1].text in _SIGNS else place
        before = tokens[first - 1]
        after = tokens[place + 1]
        slot = Slot(composed(word.text), tokens[first].start, word.end, tokens[first].text == "-", counts_steps=False)
        if before.text in _SEPARATORS or (before.kind == "LSQB" and after.text in _SEPARATORS):
            if is_number(word) or word.text.lower() not in _ENDLESS:
                yield slot._replace(counts_steps=True)
        elif before.kind == "RELATION":
            left = tokens[first - 2]
            if is_number(word):
                yield slot._replace(counts_steps=_is_temporal(left))
            elif not is_number(left):
                yield slot._replace(compared_with=left.text if left.kind == "WORD" else "")
        elif after.kind == "RELATION" and is_number(word):
            right = tokens[place + 3] if tokens[place + 2].text in _SIGNS else tokens[place + 2]
            if not is_number(right):
                yield slot


def _is_temporal(token: Lexeme) -> bool:
    """As the `F` of PRISM's `F<=5 a`."""
    word = folded(token.text)
    return token.kind in UNARY + BINARY or word in PREFIXES or word in INFIXES


class Substitution:
    """A formula's text with the values of its parameters written in."""

    def __init__(self, written: str, parameters: Mapping[str, float]) -> None:
        self._written = written
        self._parameters = parameters
        self._filled: list[tuple[Slot, range]] = []  # each with the place of its value in `text`
        self.text = ""
        copied = 0
        for slot in slots(written, parameters) if parameters else ():
            if slot.name in parameters:
                value = -parameters[slot.name] if slot.is_negated else parameters[slot.name]
                number = f"{value!r} "
                self.text += written[copied : slot.start]
                self._filled.append((slot, range(len(self.text), len(self.text) + len(number))))
                self.text += number
                copied = slot.end
        self.text += written[copied:]

    def as_written(self, fault: Fault) -> Fault:
        """A fault in `text`, at its place in what the user wrote. A missing parameter is the likelier cause."""
        for slot in slots(self._written, self._parameters):
            if slot.name not in self._parameters:
                return Fault(slot.start, self._unknown(slot))
        position, problem = fault.args
        for slot, place in reversed(self._filled):
            if position in place:
                return Fault(slot.start, f"{slot.name} is {self._parameters[slot.name]:g}, but {problem}")
            if position >= place.stop:
                return Fault(slot.end + position - place.stop, problem)
        return fault

    def _unknown(self, slot: Slot) -> str:
        words = [slot.name, slot.compared_with]
        if misspelt := [word for word in words if get_close_matches(word, self._parameters)]:
            return f"{misspelt[0]!r} is not a parameter; {suggest(misspelt[0], self._parameters)}"
        remedy = f"write its value, or add parameters: {{{slot.name}: …}}"
        if slot.compared_with and not slot.counts_steps:
            remedy += ". A predicate compares one signal with a number; for two signals, make their difference a signal"
        return f"{slot.name!r} stands where a number must, and is not a parameter; {remedy}"
