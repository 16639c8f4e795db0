"""What the HTML reports share: embedded figures, and filling in a template."""

import base64
import io
import warnings
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from occusk import __version__
from occusk._cli._messages import in_options
from occusk._display import printable

#: Keep SVG text as text, so that the browser can show any alphabet, and make the SVG reproducible.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "occusk", "text.usetex": False}


class Picture(NamedTuple):
    caption: str
    #: An SVG in base64, or None with the reason in the caption.
    image: str | None


def picture(
    caption: str, draw: Any, *arguments: Any, height: float = 3.4, width: float = 4.8
) -> Picture:
    """Call `draw` on new axes and return the SVG, or the reason if it raises a ValueError."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure, drawing = Figure((width, height), layout="constrained"), io.BytesIO()
        try:
            draw(*arguments, ax=figure.subplots())
        except ValueError as error:
            return Picture(f"{caption} Not drawn: {in_options(error)}", None)
        figure.savefig(drawing, format="svg", dpi=150, metadata={"Date": None})
    return Picture(caption, base64.b64encode(drawing.getvalue()).decode())


def fill(template: str, content: dict[str, Any]) -> str:
    """Return a page from the folder `templates`, with all its content escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("occusk._cli"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = printable(environment.get_template(template).render(content, version=__version__))
    # A file's name may hold bytes that are no characters.
    return page.encode(errors="replace").decode()
