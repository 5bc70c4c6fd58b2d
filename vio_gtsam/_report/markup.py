"""The parts of a page. Each function takes plain text and escapes it; `Html` is never escaped."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Literal, NewType

from vio_gtsam._report.table import Table

Html = NewType("Html", str)
Tone = Literal["good", "doubtful", "bad"]

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_page(path: Path, kind: str, title: str, parts: Iterable[Html]) -> None:
    """One file that fetches nothing and runs no script."""
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    lines = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)} · {escape(kind)}</title>\n<style>\n{style}</style>\n</head>",
        f'<body>\n<p class="kind">{escape(kind)}</p>\n<h1>{escape(title)}</h1>',
        *parts,
        "</body>\n</html>\n",
    ]
    path.write_text("\n".join(lines), encoding="utf-8", errors="replace")


def section(title: str, introduction: str, *parts: Html) -> Html:
    paragraph = f"<p>{escape(introduction)}</p>" if introduction else ""
    return Html(f"<section><h2>{escape(title)}</h2>{paragraph}{''.join(parts)}</section>")


def verdict(tone: Tone, headline: str, details: Sequence[str]) -> Html:
    items = "".join(f"<li>{escape(detail)}</li>" for detail in details)
    listed = f"<ul>{items}</ul>" if items else ""
    return Html(f'<div class="verdict {tone}"><strong>{escape(headline)}</strong>{listed}</div>')


def tiles(entries: Iterable[tuple[str, str, str]]) -> Html:
    """Each entry is a label, a value and a remark."""
    tile = '<div class="tile"><span>{}</span><b>{}</b><span>{}</span></div>'
    drawn = "".join(tile.format(*map(escape, entry)) for entry in entries)
    return Html(f'<div class="tiles">{drawn}</div>')


def figures(svg_by_caption: Mapping[str, bytes]) -> Html:
    drawn = "".join(
        f'<figure><figcaption>{escape(caption)}</figcaption><img alt="{escape(caption)}" '
        f'src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"></figure>'
        for caption, svg in svg_by_caption.items()
    )
    return Html(f'<div class="figures">{drawn}</div>')


def legend(entries: Iterable[tuple[str, str]]) -> Html:
    """Each entry is a label and its colour."""
    items = "".join(
        f'<li><i style="background:{escape(colour)}"></i>{escape(label)}</li>'
        for label, colour in entries
    )
    return Html(f'<ul class="legend">{items}</ul>')


def table(content: Table) -> Html:
    def row(tag: str, cells: list[tuple[str, bool]]) -> str:
        drawn = ""
        for column, (text, best) in enumerate(cells):
            kind = "text" if column < content.text_columns else "number"
            drawn += f'<{tag} class="{kind}{" best" if best else ""}">{escape(text)}</{tag}>'
        return f"<tr>{drawn}</tr>"

    header, *rows = content.marked()
    body = "\n".join(row("td", cells) for cells in rows)
    return Html(f'<div class="table"><table>{row("th", header)}\n{body}</table></div>')


def folded_text(summary: str, text: str) -> Html:
    return Html(f"<details><summary>{escape(summary)}</summary><pre>{escape(text)}</pre></details>")
