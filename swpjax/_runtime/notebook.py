"""The form that a result takes in a notebook."""

from collections.abc import Sequence
from html import escape


def summary(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """HTML for a title, a table whose first row names its columns, and some paragraphs."""
    line = lambda row, tag: f"<tr>{''.join(f'<{tag}>{escape(x)}</{tag}>' for x in row)}</tr>"
    head, body = line(rows[0], "th"), "".join(line(row, "td") for row in rows[1:])
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>" if body else ""
    paragraphs = "".join(f"<p>{escape(note)}</p>" for note in notes)
    return f"<div><p><strong>{escape(title)}</strong></p>{table}{paragraphs}</div>"
