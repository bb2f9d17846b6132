"""An evaluation as tables for a paper, in CSV, Markdown or LaTeX."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from iqa_dask.results.export import as_csv

SUFFIXES = (".csv", ".md", ".tex")

Figures = Mapping[str, Mapping[str, Any]]  # by metric

_TITLES = {"srcc": "SRCC", "krcc": "KRCC", "plcc": "PLCC", "rmse": "RMSE"}
_TESTS = {"f_test": "F-test", "t_test": "t-test"}
_WEIGHTED = "Weighted mean"
_DIGITS = 4
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"}


class _Cell(NamedTuple):
    text: str
    is_best: bool = False


class _Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[_Cell]]


def paper_table(result: Mapping[str, Any], suffix: str, by_distortion: bool) -> bytes:
    if suffix == ".csv":
        table = pa.Table.from_pylist(list(_records(result, by_distortion)))
        return b"".join(as_csv(table.schema, [table]))
    write = _as_markdown if suffix == ".md" else _as_latex
    return "\n".join("".join(f"{line}\n" for line in write(one)) for one in _tables(result, by_distortion)).encode()


def _columns(result: Mapping[str, Any]) -> list[tuple[str, Figures]]:
    """List each database's figures, and then the mean of those metrics that every database has."""
    found = [(name, database["metrics"]) for name, database in result["databases"].items()]
    if "weighted" in result:
        found.append(
            (_WEIGHTED, {name: one for name, one in result["weighted"].items() if one["databases"] == len(found)})
        )
    return found


def _distortions(metrics: Figures) -> dict[str, Figures]:
    kinds = next(iter(metrics.values()), {}).get("by_distortion", ())
    return {kind: {name: one["by_distortion"][kind] for name, one in metrics.items()} for kind in kinds}


def _is_best(metrics: Figures, name: str, figure: str) -> bool:
    """Tell whether no metric has a better figure, as they are printed."""
    known = {other: round(one[figure], _DIGITS) for other, one in metrics.items() if math.isfinite(one[figure])}
    return name in known and known[name] == (min if figure == "rmse" else max)(known.values())


def _cell(metrics: Figures, name: str, figure: str) -> _Cell:
    value = metrics[name][figure] if name in metrics else math.nan
    return _Cell(f"{value:.{_DIGITS}f}" if math.isfinite(value) else "--", _is_best(metrics, name, figure))


def _records(result: Mapping[str, Any], by_distortion: bool) -> Iterator[dict[str, Any]]:
    """Yield a row for each metric on each database, as programs like it."""
    for database, everything in _columns(result):
        for kind, metrics in ({"": everything} | (_distortions(everything) if by_distortion else {})).items():
            for name, one in metrics.items():
                record = {"database": database, "distortion": kind, "metric": name, "n": one["n"]}
                record |= {figure: float(one[figure]) for figure in _TITLES}
                record["best_in"] = " ".join(figure for figure in _TITLES if _is_best(metrics, name, figure))
                for test in _TESTS:
                    against = {} if kind else result["databases"].get(database, {}).get(test, {}).get(name, {})
                    beaten = (other for other, outcome in against.items() if outcome["verdict"] > 0)
                    record[f"{test}_better_than"] = "; ".join(beaten)
                yield record


def _tables(result: Mapping[str, Any], by_distortion: bool) -> Iterator[_Table]:
    columns = [
        (f"{title} {_TITLES[figure]}", metrics, figure)
        for title, metrics in _columns(result)
        for figure in _TITLES
        if (title, figure) != (_WEIGHTED, "rmse")  # each database has a scale of its own
    ]
    fit = f"PLCC and RMSE follow a logistic fit of {result['logistic']} parameters."
    yield _figure_table(f"Agreement with people, with the best in bold. {fit}", columns)
    for title, database in result["databases"].items():
        if by_distortion and (kinds := _distortions(database["metrics"])):
            yield _figure_table(f"SRCC by distortion on {title}.", [(kind, one, "srcc") for kind, one in kinds.items()])
        for test, name in _TESTS.items():
            if outcomes := database[test]:
                rows = [
                    [
                        _Cell(one),
                        *(_Cell("=+-"[against[other]["verdict"]] if other in against else "") for other in outcomes),
                    ]
                    for one, against in outcomes.items()
                ]
                meaning = "the row is significantly better (+), worse (-), or neither (=)"
                yield _Table(f"{name} on {title}: {meaning}.", ["Metric", *outcomes], rows)


def _figure_table(caption: str, columns: list[tuple[str, Figures, str]]) -> _Table:
    names = dict.fromkeys(name for _, metrics, _ in columns for name in metrics)
    rows = [[_Cell(name), *(_cell(metrics, name, figure) for _, metrics, figure in columns)] for name in names]
    return _Table(caption, ["Metric", *(title for title, _, _ in columns)], rows)


def _as_markdown(table: _Table) -> Iterator[str]:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", " ".join(text.split()))

    def line(cells: list[_Cell]) -> str:
        return "| " + " | ".join(f"**{cell.text}**" if cell.is_best else escaped(cell.text) for cell in cells) + " |"

    yield from (escaped(table.caption), "", line([_Cell(title) for title in table.header]))
    yield "|---" + "|--:" * (len(table.header) - 1) + "|"
    yield from map(line, table.rows)


def _as_latex(table: _Table) -> Iterator[str]:
    """Write a table that needs no package."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))

    def line(cells: list[_Cell]) -> str:
        return " & ".join(rf"\textbf{{{cell.text}}}" if cell.is_best else escaped(cell.text) for cell in cells) + r" \\"

    yield from (r"\begin{table*}", r"\centering", rf"\caption{{{escaped(table.caption)}}}")
    yield rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}"
    yield from (r"\hline", line([_Cell(title) for title in table.header]), r"\hline")
    yield from map(line, table.rows)
    yield from (r"\hline", r"\end{tabular}", r"\end{table*}")
