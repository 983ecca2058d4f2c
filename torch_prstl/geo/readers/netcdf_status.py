"""What a drift model's status codes say of its members."""

import re
from itertools import groupby
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import shown

STATUS_NAMES = ("status", "status_codes", "status_code")
_AFLOAT = re.compile("active|in_water")
_UNRELEASED = re.compile("not_released")
_ASHORE = re.compile("(?i).*(strand|beach|land|tideflat).*")
# OpenDrift joins its reasons with spaces, though some of them hold one.
_PHRASES = re.compile("ship stranded|All dead")
_WORDS = re.compile(r"active|stranded|outside|retired|seafloor|evaporated|dispersed|removed|deactivated|\w+_\w+")


def meanings_of(status: Any) -> dict[float, str]:
    """By code. Empty if the variable does not say."""
    text = getattr(status, "flag_meanings", "")
    if not isinstance(text, str):
        text = " ".join(str(one).replace(" ", "_") for one in np.ravel(text))
    if keyed := re.findall(r"(\d+):\s*(\w+)", text):  # as GNOME writes them, with flag_values in any order
        return {float(code): meaning for code, meaning in keyed}
    values = getattr(status, "flag_values", [])
    codes = np.ravel(re.findall(r"-?\d+", values) if isinstance(values, str) else values).astype(float).tolist()
    words = text.split()
    if len(words) > len(codes) > 0:
        words = _joined(text, len(codes))
    return dict(zip(codes, words, strict=False))


def _joined(text: str, count: int) -> list[str]:
    """`count` meanings, of which some have several words."""
    words = _PHRASES.sub(lambda match: match[0].replace(" ", "_"), text).split()
    runs = groupby(words, lambda word: bool(_WORDS.fullmatch(word)))
    by_runs = [meaning for is_known, run in runs for meaning in (run if is_known else ["_".join(run)])]
    for meanings in (words, by_runs, [words[0], "_".join(words[1:])]):
        if len(meanings) == count:
            return meanings
    warn(f"its status is not used, as {shown(text)} is not {count} meanings; write each with underscores for spaces")
    return []


def endings(
    meanings: dict[float, str], codes: Float[np.ndarray, "time member"], places: Float[np.ndarray, "time member 2"]
) -> tuple[Bool[np.ndarray, " member"], Bool[np.ndarray, " member"]]:
    """Which members strand, and which end otherwise. Their `places` before release or after loss are struck out."""

    def means(pattern: re.Pattern[str]) -> Bool[np.ndarray, "time member"]:
        return np.isin(codes, [code for code, meaning in meanings.items() if pattern.fullmatch(meaning)])

    places[means(_UNRELEASED)] = np.nan
    last = len(places) - 1 - np.isnan(places[::-1, :, 0]).argmin(axis=0), np.arange(places.shape[1])
    afloat, ashore = means(_AFLOAT), means(_ASHORE)
    ended = np.isin(codes, list(meanings)) & ~afloat & ~ashore
    lost = ended[last]
    places[last[0][lost], last[1][lost]] = np.nan
    places[ended & lost & afloat.any()] = np.nan  # GNOME goes on listing them
    return ashore[last], lost
