"""What other tools write and we do not read, each with what to write instead."""

import re

ARITHMETIC = (
    "arithmetic is not supported: a predicate compares one signal with a number, as in x > 3; "
    "make the sum a signal, or a coordinate of your agent, or use a region"
)
COMPARISON = (
    "a predicate compares one signal with a number, as in x > 3. To compare two signals, make their difference a "
    "signal; for a parameter, write its value; of a definition such as `out = …`, write only the right side"
)
DRONE = "@ stands between a name and one drone, as in base@alpha, x@alpha > 3 or distance(guard)@alpha > 10"
_SINCE = "since is not supported; write O q for 'q has happened', and H[0,n] p for 'p has held for n steps'"
UNREAD_INFIXES = {
    "S": _SINCE,
    "since": _SINCE,
    "M": "strong release is not supported; for p M q write q U (p & q)",
}
# Each pattern is a word that cannot be a name where it stands, with any sign that follows it.
UNREAD_PREFIXES = {
    r"P\W*": "P needs a relation and a bound, as in P>=0.9 [ … ]",
    r"(Y|(s_)?prev|previous)\W*": "{word} (the step before) is not supported; write O[1,1] p",
    r"s_next\W*": "s_next is not supported; write X p",
    r"rise\W*": "rise is not supported; write p & H[1,1] !p",
    r"fall\W*": "fall is not supported; write !p & O[1,1] p",
    r"abs\(": "abs is not supported; for abs(x) < 3 write -3 < x < 3",
    r"[FGX]{2,}\W*": "{word} reads as a name; write its operators apart, as in {spaced}",
    r"[AE][FGX]?\W*": "path quantifiers ({word}) are not supported; a formula speaks of one flight: drop the A or E",
    r"R(min|max)?\{": "rewards are not supported; bound a coordinate of the agent instead, as in G (battery > 0)",
    r"ltl\W*": "of Spin's `ltl name {{ … }}`, write only what stands in the braces",
    r"(distance|dist)\(": "a distance is from the agent to one target or region, as in distance(guard) > 10",
    r"\w+\(": "there is no operator or function {word}; the only function is distance, as in distance(guard) > 10",
    r"\w+\[": "{word} is no operator, and a signal takes no index but [t]; for the step before write O[1,1] (x > 3)",
}


def window_fault(operator: str, rest: str) -> str:
    """Why the text after an operator is no window."""
    window, example = re.split(r"[\])]", rest[:80])[0], f"{operator}[0,30]"
    if re.search(r"[0-9]\s*(s|ms|us|ns|min|h)\b", window):
        return f"time units are not supported; count steps, as in {example}"
    if re.match(r"\s*_?\(|[^\]]*[0-9]\s*\)", rest[:80]):
        return f"open intervals are not supported; a window includes both its ends, as in {example}"
    return f"a window is two whole numbers of steps, as in {example}; the second may be inf"
