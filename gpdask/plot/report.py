"""One HTML page with no script and no outside file."""

import base64
import io
from collections.abc import Mapping
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin: 2rem 0 0.5rem; font-size: 1.2rem; border-bottom: 1px solid #ddd }
.wide { overflow-x: auto; overflow-wrap: normal }
img { max-width: 100% }
th, td { text-align: left; vertical-align: top; padding: 0.15rem 1.5rem 0.15rem 0 }
th { font-weight: 600; overflow-wrap: normal }
"""


def _part(content: Any, title: str) -> str:
    if isinstance(content, Figure):
        picture = io.BytesIO()
        content.savefig(picture, format="png", dpi=100, bbox_inches="tight")
        data = base64.b64encode(picture.getvalue()).decode()
        return f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">'
    if isinstance(content, pd.DataFrame):
        return f'<div class="wide">{content.to_html(index=False, border=0, justify="left")}</div>'
    if isinstance(content, Mapping):
        cells = ((escape(str(key)), escape(str(value))) for key, value in content.items())
        return f"<table>{''.join(f'<tr><th>{k}</th><td>{v}</td></tr>' for k, v in cells)}</table>"
    if isinstance(content, list):
        return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in content)}</ul>"
    return f"<p>{escape(content)}</p>"


def page(title: str, sections: Mapping[str, tuple[Any, ...]]) -> str:
    """Each section holds figures, tables, mappings, lists and paragraphs. All text is escaped."""
    body = "\n".join(
        f"<h2>{escape(name)}</h2>\n" + "\n".join(_part(own, name) for own in parts)
        for name, parts in sections.items()
    )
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
{body}
</body>
</html>
"""
