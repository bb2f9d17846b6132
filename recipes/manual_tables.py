"""Rewrite the tables of the manual that follow from declarations in the code: `make docs`."""

import re
from pathlib import Path

from iqa_dask.audits.findings import FINDINGS
from iqa_dask.results.columns import SHOWN, STATUSES
from recipes.reference import commands_page, function_rows

DOCS = Path(__file__).parents[1] / "docs"


def tables():
    """Return the rows of each table, by its page and its header."""
    statuses = [(f"`{name}`", *about) for name, about in STATUSES.items()]
    # A finding that only repeats a status is described with that.
    own = [one for one in FINDINGS if one.stands and (one.name not in STATUSES or one.name in ("damaged", "missing"))]
    standing = [(f"`{one.name}`", one.meaning, one.ends_when) for one in own]
    changes = [(f"`{one.name}`", one.meaning) for one in FINDINGS if not one.stands]
    return {
        ("results.md", ("Variable", "Meaning")): [(f"`{column.name}`", column.meaning) for column in SHOWN],
        ("results.md", ("Status", "Meaning", "Tried again when")): statuses,
        ("audits.md", ("Finding", "Meaning", "Ends when")): standing,
        ("audits.md", ("Finding", "Meaning")): changes,
        ("python.md", ("Function", "What it does")): function_rows(),
    }


def updated_pages():
    """Return each page's text with its tables as they should be."""
    pages = {"commands.md": commands_page()}
    for (name, header), rows in tables().items():
        text = pages.get(name) or (DOCS / name).read_text()
        table = re.search(rf"^{re.escape(_line(header))}(\|.*\n)+", text, re.MULTILINE)
        new_table = _line(header) + "|---" * len(header) + "|\n" + "".join(map(_line, rows))
        pages[name] = text[: table.start()] + new_table + text[table.end() :]
    return pages


def _line(cells):
    return "| " + " | ".join(cells) + " |\n"


if __name__ == "__main__":
    for name, text in updated_pages().items():
        (DOCS / name).write_text(text)
