"""Boolean semantics on many traces at once, with one trace in each bit of a word (bit slicing).

A `Term` has its negations at the signals, so it is monotone in its literals. A step at which both literals of a signal
are true therefore gives the term the benefit of the doubt, and one at which neither is denies it that. So the same
evaluation also gives three-valued verdicts, and a binary search over them gives the step that decides each trace.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.logic.terms import Kind, Term

WORD = 64
# Multiplying eight bytes of 0 or 1 by this gathers them in the top byte.
_GATHER = 0x0102040810204080

Bits = Int[Tensor, "... _time _word"]


class Trace(NamedTuple):
    literals: Callable[[int], Bits]  # over all steps, for a literal numbered as in a `Letter`
    like: Bits  # any tensor of that shape
    goes_on: bool = False  # the steps after its last are not known, and have the benefit of the doubt


def packed(flags: Bool[Tensor, "*batch trace"]) -> Int[Tensor, "*batch word"]:
    """The number of traces must be a multiple of `WORD`."""
    return (flags.contiguous().view(torch.int64) * _GATHER >> 56).to(torch.uint8).view(torch.int64)


def unpacked(words: Int[Tensor, "*batch word"]) -> Bool[Tensor, "*batch trace"]:
    masks = 1 << torch.arange(8, dtype=torch.uint8, device=words.device)
    return (words.contiguous().view(torch.uint8)[..., None] & masks).flatten(-2) > 0


def holds(term: Term, trace: Trace, first: int = 0, count: int = 1) -> Bits:
    """Whether a term that has not been progressed holds at `count` steps from `first` on."""
    literals, like, goes_on = trace
    if term.kind is Kind.LITERAL:
        return literals(term.first)[..., first : first + count, :]
    if not (term.is_window or term.is_past):
        if not term.parts:
            return torch.full_like(like[..., :count, :], -(term.kind is Kind.ALL))
        parts = (holds(part, trace, first, count) for part in term.parts)
        return reduce(torch.bitwise_and if term.kind is Kind.ALL else torch.bitwise_or, parts)
    waits, length = term.kind in (Kind.UNTIL, Kind.ONCE), like.shape[-2]
    if term.is_past:  # it looks ahead from its oldest step
        oldest = min(term.last, first + count - 1)
        opening, width = first - oldest, oldest - term.first + 1
    else:
        opening = first + term.first
        width = min(term.last - term.first + 1, length - opening + goes_on)
    start, end = max(opening, 0), min(opening + count + width - 1, length)
    outside = -1 if goes_on and term.is_window else waits - 1
    if width <= 0 or end <= start:
        return torch.full_like(like[..., :count, :], outside)

    def operand(part: Term) -> Bits:
        inner = holds(part, trace, start, end - start)
        return pad(inner, (0, 0, start - opening, opening + count + width - 1 - end), value=outside)

    is_plain = term.is_past or (not term.parts[0].parts and term.parts[0].kind is (Kind.ALL if waits else Kind.ANY))
    return _window(None if is_plain else operand(term.parts[0]), operand(term.parts[-1]), width, waits)


def _window(hold: Bits | None, goal: Bits, width: int, waits: bool) -> Bits:
    """Until if it `waits`, and else release, over windows of `width` steps. Each pass doubles the width so far."""
    either, both = (torch.bitwise_or, torch.bitwise_and)[:: 1 if waits else -1]
    size = 1
    while shift := min(size, width - size):
        later = goal[..., shift:, :]
        if hold is not None:
            later, hold = both(hold[..., :-shift, :], later), both(hold[..., :-shift, :], hold[..., shift:, :])
        goal, size = either(goal[..., :-shift, :], later), size + shift
    return goal


def decided(term: Term, trace: Trace, now: int) -> tuple[Bool[Tensor, "*batch trace"], Int[Tensor, "*batch trace"]]:
    """Whether the term holds at step 0; and how many steps after `now` no continuation could change that any more."""
    (literals, like, goes_on), outcome, length, digits = trace, holds(term, trace), trace.like.shape[-2], []
    known = -(torch.arange(length, device=like.device) < now).long()[:, None]
    for digit in reversed(range((length - 1 - now).bit_length())):
        trial = pad(known[..., : length - (1 << digit), :], (0, 0, 1 << digit, 0), value=-1)
        contrary = ~(trial | outcome)
        cut = cache(lambda literal, trial=trial, contrary=contrary: literals(literal) & trial | contrary)
        digits.append(holds(term, Trace(cut, like, goes_on)) ^ outcome)
        known = known | trial & digits[-1]
    return unpacked(outcome)[..., 0, :], _numbers(digits, outcome)


def first_true(steps: Bits) -> Int[Tensor, "*batch trace"]:
    """For each trace, its first step that is true. If there is none, its length."""
    length, digits = steps.shape[-2], []
    never = ~_window(None, pad(steps, (0, 0, length - 1, 0)), length, True)
    never = pad(never, (0, 0, 0, (1 << length.bit_length()) - length))
    while (half := never.shape[-2] // 2) >= 1:  # a binary search for the end of the run of ones
        digits.append(never[..., half - 1 : half, :])
        never = never[..., :half, :] & ~digits[-1] | never[..., half:, :] & digits[-1]
    return _numbers(digits, steps[..., :1, :])


def _numbers(digits: list[Bits], like: Bits) -> Int[Tensor, "*batch trace"]:
    """From their binary digits, the highest first."""
    flags = unpacked(torch.cat([like[..., :0, :], *(digit.expand_as(like) for digit in reversed(digits))], -2))
    places = 1 << torch.arange(len(digits), dtype=torch.int16, device=like.device)[:, None]
    return (flags * places).sum(-2, dtype=torch.int16)
