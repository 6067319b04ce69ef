"""HTML in which every plain string is escaped, so that users' text stays text."""

from html import escape

VOID = {"meta", "input"}


class Html(str):
    """What `tag` has built."""


def join(*children: str) -> Html:
    return Html("".join(each if isinstance(each, Html) else _text(each) for each in children))


def tag(name: str, /, *children: str, **attributes: object) -> Html:
    """`name` may carry classes, as in "p.note". In an attribute's name, _ stands for -."""
    name, *classes = name.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    pairs = "".join(
        f' {key.replace("_", "-")}="{_text(str(value))}"' for key, value in attributes.items()
    )
    return Html(f"<{name}{pairs}>" + ("" if name in VOID else f"{join(*children)}</{name}>"))


def _text(text: str) -> str:
    # A file's name may hold control characters, or bytes that are no UTF-8.
    if not text.isprintable():
        text = "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
    return escape(text)
