"""A report as a table, Markdown, JSON or a plot. In each, the user's text stays text."""

import json
import math
import re
import textwrap
from collections import Counter
from pathlib import Path

import pyarrow as pa
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

import quantboot as qb
from quantboot._cli import visible
from quantboot._cli.analysis import SECONDS, VERDICTS, Report, Row, label, percentile

_COLOURS = {"fail": "red", "inconclusive": "yellow", "pass": "green"}
_WORDS = {"name", "q", "verdict"}  # The other columns hold numbers.
_MOST_PLOTTED, _LONGEST_PLOTTED = 40, 50


def print_table(report: Report) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    console.width = max(console.width, 80)
    # Rich would exit with 1, the code of a failing verdict, if a pipe closed while it wrote.
    with console.capture() as captured:
        _lay_out(report, console)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _lay_out(report: Report, console: Console) -> None:
    console.print(visible(_heading(report)))
    for rows in _tables(report):
        widths = [max(len(title), *(len(row[title]) for row in rows)) + 2 for title in rows[0]]
        padding = 0, int(sum(widths) <= console.width), 0, 0
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=padding)
        for title in rows[0]:
            # Only names give way in a narrow terminal.
            table.add_column(
                title,
                justify="left" if title in _WORDS else "right",
                no_wrap=title != "name",
                overflow="fold",
            )
        for row in rows:
            style = _COLOURS.get(row.get("verdict", ""), "")
            table.add_row(*(Text(x, style if key == "verdict" else "") for key, x in row.items()))
        console.print("", table, sep="")
    notes = _notes(report)
    if notes or report.verdict:
        console.print()
    for note in notes:
        console.print(textwrap.fill(f"- {visible(note)}", console.width, subsequent_indent="  "))
    if report.verdict:
        console.print(_conclusion(report), style=f"bold {_COLOURS[report.verdict]}")


def print_markdown(report: Report) -> None:
    lines = [f"### {_conclusion(report)}", ""] if report.verdict else []
    lines.append(_code(visible(_heading(report))))
    for rows in _tables(report):
        rule = ["---" if title in _WORDS else "--:" for title in rows[0]]
        cells = [(row | {"name": _code(row["name"]).replace("|", r"\|")}).values() for row in rows]
        lines += ["", *(f"| {' | '.join(row)} |" for row in [rows[0], rule, *cells])]
    if notes := _notes(report):
        # Notes quote names. Indented, no line of theirs can close the block.
        indents = {"initial_indent": "- ", "subsequent_indent": "    "}
        wrapped = [textwrap.fill(visible(note), 90, **indents) for note in notes]  # type: ignore[arg-type]
        lines += ["", "```text", *wrapped, "```"]
    print("\n".join(lines))


def print_json(report: Report) -> None:
    def plain(cell: object) -> object:
        """JSON has no such numbers. Infinity is not null, which many tools would sort first."""
        if isinstance(cell, float) and not math.isfinite(cell):
            return None if math.isnan(cell) else str(cell)
        return cell

    document = {
        "verdict": report.verdict,
        "unit": report.unit,
        "relative": report.relative,
        "margin": report.margin,
        "rows": [{column: plain(cell) for column, cell in row.items()} for row in report.rows],
        "notes": list(dict.fromkeys(report.notes)),
    }
    print(json.dumps(document, indent=2))


PRINTERS = {"table": print_table, "markdown": print_markdown, "json": print_json}


def save_plot(report: Report, path: Path) -> None:
    """One interval under another, worst first, beside the margin."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot, ticker

    rows = report.rows[:_MOST_PLOTTED]
    # To `plot`, each row is a sample of its own with one quantile, and so it gets a line.
    fields = "estimate", "low", "high", "reliable"
    lines = {"line": list(range(len(rows))), "metric": [""] * len(rows), "q": [0.5] * len(rows)}
    # An infinite estimate gets an arrow at the edge, in place of an interval.
    blank = dict.fromkeys(fields, math.nan) | {"reliable": False}
    drawn = [blank if math.isinf(row["estimate"]) else row for row in rows]
    ax = qb.plot(pa.table(lines | {field: [row[field] for row in drawn] for field in fields}))
    for height, row in zip(ax.get_yticks(), rows, strict=True):
        if math.isinf(row["estimate"]):
            edge, arrow = (1, "C0>") if row["estimate"] > 0 else (0, "C0<")
            ax.plot(edge, height, arrow, transform=ax.get_yaxis_transform(), clip_on=False)
    names = [_plotted_name(row) for row in rows]
    ax.set_yticks(ax.get_yticks(), names, parse_math=False)
    for tick, row in zip(ax.get_yticklabels(), rows, strict=True):
        tick.set_color({"fail": "C3", "inconclusive": "#9a6700"}.get(row.get("verdict", ""), "k"))

    quantity = "value" if report.control is None else "change"
    unit = "" if report.relative or not report.unit else f" in {report.unit}"
    ax.set(xlabel=f"{quantity}{unit}, with its {_level(report)} interval", ylabel="")
    if report.relative:
        ax.xaxis.set_major_formatter(ticker.PercentFormatter(xmax=1))
    if report.control is not None:
        ax.axvline(0, color="0.3", linewidth=0.8)
    if report.margin is not None:
        margin = report.margin if report.worse == "higher" else -report.margin
        ax.axvline(margin, color="C3", linestyle="--", label="margin")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    title = textwrap.fill(visible(report.source), 70, max_lines=2)
    if len(rows) < len(report.rows):
        title += f"\nThe first {len(rows)} of {len(report.rows):,} rows"
    ax.set_title(title, parse_math=False)
    ax.figure.set_size_inches(7 + 0.08 * max(map(len, names)), 1.6 + 0.26 * len(rows))
    ax.figure.savefig(path, dpi=120)
    pyplot.close(ax.figure)


def _plotted_name(row: Row) -> str:
    name = visible(label(row))
    if len(name) > _LONGEST_PLOTTED:
        name = "..." + name[-_LONGEST_PLOTTED:]  # URLs differ at the end.
    return f"{name} {percentile(row['q'])}" + (f": {row['verdict']}" if "verdict" in row else "")


def _code(text: str) -> str:
    """A Markdown code span, in which nothing is markup, a link or a mention."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def _level(report: Report) -> str:
    return f"{report.confidence_level * 100:.10g}%"


def _heading(report: Report) -> str:
    if report.margin is None:
        return report.source
    margin = f"{report.margin:.2%}" if report.relative else _amount(report.margin, report.unit)
    return f"{report.source}, with a margin of {margin.replace('.00%', '%')}"


def _conclusion(report: Report) -> str:
    counts = Counter(row["verdict"] for row in report.rows)
    parts = ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in VERDICTS if counts[verdict])
    return f"Verdict: {report.verdict} ({parts})"


def _notes(report: Report) -> list[str]:
    flagged = not all(row["reliable"] for row in report.rows)
    return list(
        dict.fromkeys(["? marks an interval that is not reliable."] * flagged + report.notes)
    )


def _tables(report: Report) -> list[list[dict[str, str]]]:
    """The cells of the result, and if any request failed, those of the shares that did."""
    shares = {"failed": "failed"}
    if report.control is not None:
        shares = {"failed before": "failed_control", "failed after": "failed_treatment"}
    failures = {
        label(row): {"name": visible(label(row))}
        | {title: _share(row[column]) for title, column in shares.items()}
        for row in report.rows
        if any(row[column] > 0 for column in shares.values())
    }
    tables = [_cells(report, row) for row in report.rows], list(failures.values())
    return [table for table in tables if table]


def _cells(report: Report, row: Row) -> dict[str, str]:
    cells = {"name": visible(label(row)), "q": percentile(row["q"])}
    if report.control is None:
        estimate, low, high = (_amount(row[x], report.unit) for x in ("estimate", "low", "high"))
        cells |= {"n": f"{row['n']:,}", "value": estimate}
    else:
        estimate, low, high = (_change(report, row[x]) for x in ("estimate", "low", "high"))
        before, after = (_amount(row[x], report.unit) for x in ("control", "treatment"))
        cells |= {"before": before, "after": after, "change": estimate}
    interval = f"{low} to {high}{'' if row['reliable'] else '?'}"
    cells[f"{_level(report)} interval"] = interval if math.isfinite(row["estimate"]) else "?"
    return cells | ({"verdict": row["verdict"]} if report.verdict else {})


def _share(share: float) -> str:
    return "-" if math.isnan(share) else f"{share * 100:.3g}%"


def _change(report: Report, change: float) -> str:
    if report.relative and math.isfinite(change):
        return f"{change:+.1%}" if abs(change) < 1 else f"{change:+.0%}"
    return "+" * (change > 0) + _amount(change, report.unit)


def _amount(number: float, unit: str | None) -> str:
    """A number to about three digits, and a time in the unit that suits it."""
    if not math.isfinite(number):
        return "-" if math.isnan(number) else str(number)
    if unit is not None and number:
        seconds = number * SECONDS[unit]
        unit = next((x for x in reversed(SECONDS) if abs(seconds) >= SECONDS[x]), "ns")
        number = seconds / SECONDS[unit]
    digits = f"{number:,.0f}" if 99.95 <= abs(number) < 1e9 else f"{number:#.3g}"
    return f"{digits} {unit}" if unit else digits
