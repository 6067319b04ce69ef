"""Builds HTML in which every plain string is escaped, so that users' text stays text."""

from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files

from agent import __version__
from agent.common.report.formatting import NOTHING, Table, Verdict
from agent.common.terminal import printable

VOID = {"meta", "input"}
# The page has no script, and may fetch nothing.
POLICY = "default-src 'none'; style-src 'unsafe-inline'"


class Html(str):
    """Marks a string as markup that is already escaped."""


def join(*children: str) -> Html:
    return Html(
        "".join(each if isinstance(each, Html) else escape(printable(each)) for each in children)
    )


def tag(name: str, /, *children: str, **attributes: object) -> Html:
    """Return an element. `name` may carry classes, as in "p.note"; _ in an attribute becomes -."""
    name, *classes = name.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    pairs = "".join(
        f' {key.replace("_", "-")}="{escape(printable(str(value)))}"'
        for key, value in attributes.items()
    )
    return Html(f"<{name}{pairs}>" + ("" if name in VOID else f"{join(*children)}</{name}>"))


def page(command: str, source: str, title: str, footer: str, *parts: Html) -> str:
    """Return a whole page. Its first line names the command that made it, and its `source`."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=POLICY),
        tag("title", f"{title}: flexcast {command}"),
        tag("style", Html(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))),
    )
    top = tag("p.source", tag("b", f"flexcast {command}"), tag("span", source))
    foot = tag("footer", f"{footer} Made by flexcast {__version__}.")
    body = tag("body", tag("main", top, *parts, foot))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def tiles(figures: Mapping[str, str]) -> Html:
    known = ((name, value) for name, value in figures.items() if value != NOTHING)
    return tag(
        "dl.tiles", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in known)
    )


def opening(
    verdict: Verdict, scope: str, figures: Mapping[str, str], caveats: Sequence[str]
) -> Html:
    return tag(
        "header",
        tag("h1", verdict.headline),
        tag("p.lead", " ".join(verdict.sentences)),
        tiles(figures),
        tag("p.note", f"{scope}."),
        bullets("caveats", caveats),
        id="verdict",
    )


def section(name: str, title: str, about: str, *parts: Html) -> Html:
    return tag("section", tag("h2", title), tag("p.about", about) if about else "", *parts, id=name)


def side_by_side(*parts: Html) -> Html:
    return tag("div.pair", *parts)


def bullets(style: str, items: Sequence[str]) -> Html:
    return tag(f"ul.{style}", *(tag("li", item) for item in items)) if items else join()


def table(content: Table) -> Html:
    header = tag("tr", *(tag("th", cell, scope="col") for cell in content.header))
    labels = content.header[1:] or ("",)  # a phone shows them above each figure

    def row(name: str, *cells: str) -> Html:
        figures = (
            tag("td", each, data_label=label) for each, label in zip(cells, labels, strict=True)
        )
        return tag("tr", tag("th", name, scope="row"), *figures)

    rows = (row(*each) for each in content.rows)
    parts = tag("thead", header) if content.header else "", tag("tbody", *rows)
    grid = tag("table.figures" if content.header else "table.facts", *parts)
    note = tag("p.note", content.note) if content.note else ""
    title = tag("h3", content.title) if content.title else ""
    return tag("div.table", title, tag("div.scroll", grid), note)
