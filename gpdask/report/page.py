"""One HTML page with no script and no outside file."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from gpdask.report.subject import Finding, Sections, Severity

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.2 }
h2 { margin: 2.2rem 0 0.5rem; font-size: 1.25rem; border-bottom: 1px solid #ddd }
p, li { max-width: 48rem }
.wide { overflow-x: auto; overflow-wrap: normal; margin: 0.8rem 0 }
.figures { display: grid; gap: 1rem; align-items: center; justify-items: center;
           grid-template-columns: repeat(auto-fill, minmax(min(100%, 22rem), 1fr)) }
img { max-width: 100% }
table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: 0.2rem 0.9rem 0.2rem 0;
         border-bottom: 1px solid #eee }
th { font-weight: 600; overflow-wrap: normal }
@media (max-width: 30rem) { table { font-size: 0.85rem } }
summary { cursor: pointer; margin: 1.5rem 0 0.5rem; font-weight: 600 }
.verdict { padding: 0.7rem 1rem; max-width: none; font-size: 1.2rem; font-weight: 600;
           background: var(--tint); border-left: 6px solid var(--ink) }
.findings { list-style: none; padding: 0 }
.findings li { margin: 0.6rem 0; padding-left: 0.8rem; border-left: 3px solid var(--ink) }
.findings small { color: var(--ink); font-weight: 700; text-transform: uppercase;
                  margin-right: 0.3rem }
.passed { --ink: #1a6b35; --tint: #e7f5eb } .note { --ink: #245a8d; --tint: #e8f1fa }
.caution { --ink: #8a5700; --tint: #fff4dc } .problem { --ink: #b3261e; --tint: #fdeaea }
"""
_SUMMARIES = {
    Severity.PASSED: "The checks found nothing against this map.",
    Severity.CAUTION: "Use this map with care, for the reasons below.",
    Severity.PROBLEM: "Do not rely on this map until the problems below are settled.",
}


class Picture(NamedTuple):
    """A figure as PNG, with its alternative text."""

    png: bytes
    about: str

    @classmethod
    def of(cls, figure: Figure, about: str) -> "Picture":
        """Render ``figure``, and close it."""
        figure.savefig(png := io.BytesIO(), format="png", dpi=130, bbox_inches="tight")
        pyplot.close(figure)
        return cls(png.getvalue(), about)


def _part(content: Any) -> str:
    if isinstance(content, Picture):
        data = base64.b64encode(content.png).decode()
        return f'<img alt="{escape(content.about)}" src="data:image/png;base64,{data}">'
    if isinstance(content, pd.DataFrame):
        rows = [[f"<th>{escape(str(name))}</th>" for name in content]]
        rows += [
            [f"<td>{escape(str(cell))}</td>" for cell in row] for row in content.to_numpy(object)
        ]
        table = "".join(f"<tr>{''.join(row)}</tr>" for row in rows)
        return f'<div class="wide"><table>{table}</table></div>'
    if isinstance(content, Mapping):
        cells = ((escape(str(key)), escape(str(value))) for key, value in content.items())
        return f"<table>{''.join(f'<tr><th>{k}</th><td>{v}</td></tr>' for k, v in cells)}</table>"
    if isinstance(content, list):
        return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in content)}</ul>"
    return f"<p>{escape(content)}</p>"


def _parts(parts: Sequence[Any]) -> str:
    """Render a section. Consecutive pictures stand side by side where the screen has room."""
    runs = groupby(parts, lambda part: isinstance(part, Picture))
    texts = ((pictures, "\n".join(map(_part, run))) for pictures, run in runs)
    return "\n".join(f'<div class="figures">{html}</div>' if grid else html for grid, html in texts)


def _summary(findings: Sequence[Finding]) -> str:
    """Render the overall assessment and the findings, worst first."""
    worst = max(
        (finding.severity for finding in findings if finding.severity != Severity.NOTE),
        default=Severity.PASSED,
    )
    items = (
        f'<li class="{severity.name.lower()}"><small>{severity.name.lower()}</small> '
        f"<b>{escape(headline)}</b> {escape(detail)}</li>"
        for severity, headline, detail in sorted(findings, key=lambda finding: -finding.severity)
    )
    return (
        f'<p class="verdict {worst.name.lower()}">{_SUMMARIES[worst]}</p>\n'
        f'<ul class="findings">{"".join(items)}</ul>'
    )


def page(title: str, findings: Sequence[Finding], sections: Sections, folded: Sections) -> str:
    """Return the page as HTML, with the ``folded`` sections collapsed at its end.

    A section holds pictures, tables, mappings, lists and paragraphs. All text is escaped.
    """
    body = [f"<h2>{escape(name)}</h2>\n{_parts(parts)}" for name, parts in sections.items()]
    body += [
        f"<details><summary>{escape(name)}</summary>\n{_parts(parts)}</details>"
        for name, parts in folded.items()
    ]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{_summary(findings)}
{chr(10).join(body)}
</body>
</html>
"""
