"""Fill in the page. Jinja escapes every name, and figures are images that run no script."""

import base64
import io
import json
import warnings
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from jaxnorm.experiments.report.figures import sections
from jaxnorm.experiments.table import (
    CLAIMS_NOTE,
    Json,
    caption,
    claims_table,
    point_label,
    shown,
    table,
    verdict,
)

# Without `parse_math`, a name between dollar signs stays text.
_STYLE = {"text.parse_math": False, "svg.hashsalt": "jaxnorm", "font.size": 9, "axes.titlesize": 9}


def render_report(results: Json) -> str:
    template = (Path(__file__).parent / "page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")  # odd or very long names
        figures = [(title, text, _image(figure)) for title, text, figure in sections(results)]
    header, *cells = table(results["rows"])
    rows = shown(results["rows"])
    return environment.from_string(template).render(
        results=results,
        caption=caption(results),
        header=header,
        cells=zip(cells, map(verdict, rows), strict=True),
        claims=claims_table(results.get("claims", [])),
        claims_note=CLAIMS_NOTE,
        figures=figures,
        by_speaker=[row for row in rows if "series" not in row],
        point_label=point_label,
        config=json.dumps(results["config"], indent=1, ensure_ascii=False),
    )


def _image(figure: Figure) -> str:
    figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
