"""The Figure subclass behind every plot. Importing this module imports matplotlib."""

from __future__ import annotations

import io
import warnings
from contextlib import contextmanager
from typing import TYPE_CHECKING

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.text import Text

if TYPE_CHECKING:
    from collections.abc import Iterator

    from matplotlib.backend_bases import RendererBase


class PlainFigure(Figure):
    """A Figure that draws its text literally and shows in a notebook without pyplot."""

    def draw(self, renderer: RendererBase) -> None:
        """Draw with math parsing off, so that a column named ``$a_$`` stays as it is."""
        with self._literal_text():
            super().draw(renderer)

    def settle(self) -> None:
        """Lay the figure out for good. Until then, saving it costs a second, hidden drawing."""
        if (engine := self.get_layout_engine()) is None:
            return
        with self._literal_text():
            engine.execute(self)
        with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            self.set_layout_engine(None)

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window, as `pyplot.show` does."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def to_bytes(self, image_format: str, dpi: int = 150) -> bytes:
        """Return the figure as ``"png"`` or ``"svg"``, the same bytes on every call."""
        buffer = io.BytesIO()
        undated = {"Date": None} if image_format == "svg" else None
        with mpl.rc_context({"svg.hashsalt": "shardstrap"}), warnings.catch_warnings():
            # A label in a script that the font lacks is drawn as boxes; the tables have it.
            warnings.filterwarnings("ignore", message="Glyph .* missing from")
            self.savefig(buffer, format=image_format, dpi=dpi, metadata=undated)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.to_bytes("png", dpi=110)

    @contextmanager
    def _literal_text(self) -> Iterator[None]:
        # Tick labels are created while drawing and take the setting from rcParams.
        with mpl.rc_context({"text.parse_math": False, "text.usetex": False}):
            for text in self.findobj(Text):
                text.set_parse_math(False)
                text.set_usetex(False)
            yield
