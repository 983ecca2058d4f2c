"""Matplotlib without a screen or global state, for text in any script."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from matplotlib import font_manager, style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from PIL import Image

_FONT = "DejaVu Sans"
_DPI = 100
_SOFTWARE = "torch_prstl"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot has been imported."""
        return png(self)


@contextmanager
def figure_for(text: str, width: int, height: int) -> Iterator[Figure]:
    """A figure, sized in pixels, whose fonts cover `text` as far as the installed ones can."""
    settings = {"text.parse_math": False, "font.family": _families(text), "font.size": 9}
    settings["pdf.fonttype"] = 42  # TrueType, since publishers refuse the default Type 3
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = _Figure(figsize=(width / _DPI, height / _DPI), dpi=_DPI)
        FigureCanvasAgg(figure)
        yield figure


def png(figure: Figure) -> bytes:
    encoded = io.BytesIO()
    figure.savefig(encoded, format="png", metadata={"Software": _SOFTWARE})
    return encoded.getvalue()


def pdf(figure: Figure) -> bytes:
    encoded = io.BytesIO()
    figure.savefig(encoded, format="pdf", metadata={"Creator": _SOFTWARE, "CreationDate": None})
    return encoded.getvalue()


def is_drawn_here(path: Path) -> bool:
    """Whether the file was made by `png`."""
    with suppress(OSError), Image.open(path) as image:
        return image.info.get("Software") == _SOFTWARE
    return False


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def _families(text: str) -> list[str]:
    families = [_FONT]
    missing = {ord(character) for character in text if not character.isascii()}
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != _FONT):
        if not missing:
            break
        if font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name:
            with suppress(OSError, RuntimeError):  # removed since Matplotlib listed it, or a bitmap font
                if covered := missing & FT2Font(font.fname).get_charmap().keys():
                    families.append(font.name)
                    missing -= covered
    return families


def spaced_indices(count: int, most: int) -> list[int]:
    """Up to `most` indices below `count`, with the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
