"""From a path to rows of text that DuckDB can query, whatever way the file was saved."""

import codecs
import csv
import glob
import gzip
import io
import json
import re
import shutil
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa

from quantboot._cli.formats import FORMATS, REFUSALS, Format, Timing

MAX_LINE_BYTES = 4_000_000
MAX_DOCUMENT_BYTES = 500_000_000
MAX_COLUMNS = 10_000
# The format is found from this many lines, and the header must be among the first of them.
_HEAD_LINES, _TITLE_LINES = 1000, 30
_LONG_LINE = f"A line is longer than the limit of {MAX_LINE_BYTES // 10**6} MB."
# Three digits after a comma may be thousands, so they do not show that it is the decimal mark.
_DECIMAL_COMMA = re.compile(r"\s*-?(0,\d+|\d{4,},\d+|\d+,(\d{1,2}|\d{4,}))\s*")


class OpenFile(NamedTuple):
    """An open file. Nothing from the file or the user is ever part of its SQL, but as a literal."""

    format: Format
    #: SQL for the rows, and for the text of each column, by its name in lower case.
    source: str
    columns: dict[str, str]
    decimal_comma: bool = False


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def find_files(argument: str) -> list[Path]:
    """The runs that a file, a folder or a pattern stands for."""
    path = Path(argument)
    if argument and path.is_dir():
        found = [each for each in path.iterdir() if not each.name.startswith(".")]
    else:
        found = [path] if path.is_file() else list(map(Path, glob.glob(argument, recursive=True)))
    if files := sorted(each for each in found if each.is_file()):
        return files
    if not (argument and path.is_dir()):
        raise ValueError(f"{argument}: There is no such local file or folder.")
    if found:
        raise ValueError(f"{argument}: It holds only folders. To read those, pass '{path}/*/*'.")
    raise ValueError(f"{argument}: The folder is empty.")


def open_rows(
    db: duckdb.DuckDBPyConnection, path: Path, value: str | None, scratch: Path, notes: list[str]
) -> OpenFile:
    """Open a file of a known format, or any other with a column `value`."""
    plain = _plain_copy(path, scratch)
    if _start(plain).startswith(b"PAR1"):
        source = f"read_parquet({literal(str(plain))}, hive_partitioning = false)"
        names = db.sql(f"FROM {source}").columns
        columns = {_key(column): f"#{at}::VARCHAR" for at, column in enumerate(names, 1)}
        return OpenFile(_format(columns, value, ""), source, columns)

    lines = _head(plain)
    text = "".join(lines).lstrip()
    if not text:
        raise ValueError("It is empty.")
    if re.match(r'\{\s*["}]|\[\s*[\[{\]]', text):
        return _json_rows(db, plain, lines, value, notes)
    rows = _csv_rows(plain, lines, value, scratch)
    with plain.open("rb") as file:
        file.seek(-1, io.SEEK_END)
        if file.read() != b"\n":
            notes.append(f"{path} has no final line break, so its last cell may be cut off.")
    return rows


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(2**16)


def _plain_copy(path: Path, scratch: Path) -> Path:
    """The file itself, or if need be a copy: unzipped, in UTF-8, with one kind of line ending."""
    # DuckDB would take a relative name for an address, and some others for patterns.
    path = path.absolute()
    if re.search(r"[*?\[]", str(path)) or not str(path).isprintable():
        path = shutil.copyfile(path, scratch / "renamed")
    if _start(path).startswith(b"\x1f\x8b"):
        with gzip.open(path) as zipped, (scratch / "unzipped").open("wb") as unzipped:
            shutil.copyfileobj(zipped, unzipped)
        path = scratch / "unzipped"
    start = _start(path)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.startswith(b"PAR1") or b"\0" in start:
        return path
    elif start.startswith(codecs.BOM_UTF8) or start.count(b"\r\n") not in (0, start.count(b"\n")):
        encoding = "utf-8-sig"
    elif b"\r" in start and b"\n" not in start:
        encoding = "utf-8"
    else:
        return path
    with (
        path.open(encoding=encoding) as original,
        (scratch / "decoded").open("w", encoding="utf-8") as decoded,
    ):
        shutil.copyfileobj(original, decoded)
    return scratch / "decoded"


def _head(path: Path) -> list[str]:
    lines: list[str] = []
    size = 0
    with path.open(encoding="utf-8", errors="replace") as file:
        while len(lines) < _HEAD_LINES and size <= MAX_LINE_BYTES:
            if not (line := file.readline(MAX_LINE_BYTES + 1)):
                break
            lines.append(line)
            size += len(line)
    return lines


def _key(column: str) -> str:
    return column.strip().lower()


def _match(columns: Collection[str], value: str | None, is_document: bool = False) -> Format | None:
    """The format with these columns, if there is one. `value` may choose another of its columns."""
    for known in FORMATS:
        if (known.unpack is not None) == is_document and all(x in columns for x in known.signature):
            if value is None or _key(value) == known.value:
                return known
            # Nothing is known of the unit or the rounding of another column.
            return replace(known, value=value, unit=None, resolution=None)
    if value is not None and _key(value) in columns and not is_document:
        return Format(tool="", signature=(), value=value)
    return None


def _format(columns: Collection[str], value: str | None, text: str) -> Format:
    """The format with these columns, or an error that says what the `text` seems to be."""
    if len(columns) > MAX_COLUMNS:
        raise ValueError(f"It has more than the limit of {MAX_COLUMNS:,} columns.")
    if found := _match(columns, value):
        return found
    for pattern, refusal in REFUSALS.items():
        if re.search(pattern, text[: 2**16]):
            raise ValueError(refusal)
    if "\0" in text:
        raise ValueError("It is not CSV, JSON or Parquet. If it is text, save it as UTF-8.")
    if value is not None:
        raise no_column(value, columns)
    raise ValueError(
        f"Its format is not known. Name the column of values with --value. {_listing(columns)} "
        "To leave a file of a folder out, pass a pattern in quotes, such as 'old/*.csv'."
    )


def no_column(column: str, columns: Collection[str]) -> ValueError:
    return ValueError(f"It has no column {column!r}. {_listing(columns)}")


def _listing(columns: Collection[str]) -> str:
    shown = ", ".join(repr(column[:40]) for column in list(columns)[:30])
    return f"Its columns are {shown}{' and more' if len(columns) > 30 else ''}."


def _csv_rows(path: Path, lines: list[str], value: str | None, scratch: Path) -> OpenFile:
    """The header is the first line that has a format's columns, by any of the usual separators."""
    if max(map(len, lines)) > MAX_LINE_BYTES:
        raise ValueError(_LONG_LINE)
    csv.field_size_limit(2 * MAX_LINE_BYTES)
    candidates = []
    for at, line in enumerate(lines[:_TITLE_LINES]):
        splits = {x: next(csv.reader([line], delimiter=x, skipinitialspace=True)) for x in ",;\t|"}
        separator = max(splits, key=lambda x: len(splits[x]))
        candidates.append((at, separator, [_key(cell) for cell in splits[separator]]))
    widest = max(candidates, key=lambda each: len(each[2]))
    at, separator, header = next((x for x in candidates if _match(x[2], value)), widest)
    found = _format(header, value, "".join(lines))

    if at:
        # DuckDB miscounts the lines to skip if they are blank or hold a lone quote, and loses rows.
        # Dashes in their place keep the line numbers of its errors right.
        with path.open("rb") as titled, (scratch / "titled").open("wb") as copy:
            copy.writelines(re.sub(rb"^[^\r\n]*", b"-", titled.readline()) for _ in range(at))
            shutil.copyfileobj(titled, copy)
        path = scratch / "titled"
    if len(header) == 1:
        separator = ";"  # In a lone column, a comma can only be part of a number.
    types = ", ".join(f"'c{place}': 'VARCHAR'" for place in range(len(header)))
    source = (
        f"read_csv({literal(str(path))}, columns = {{{types}}}, delim = {literal(separator)}, "
        f"skip = {at + 1}, header = false, auto_detect = false, quote = '\"', escape = '\"', "
        f"compression = 'none', hive_partitioning = false, max_line_size = {MAX_LINE_BYTES})"
    )
    columns = {column: f"c{place}" for place, column in enumerate(header)}
    for column in columns:
        if header.count(column) > 1:
            columns[column] = f"error({literal(f'It has several columns {column!r}.')})::VARCHAR"
    cells = (cell for row in csv.reader(lines[at + 1 :], delimiter=separator) for cell in row)
    return OpenFile(found, source, columns, any(map(_DECIMAL_COMMA.fullmatch, cells)))


def _json_rows(
    db: duckdb.DuckDBPyConnection,
    path: Path,
    lines: list[str],
    value: str | None,
    notes: list[str],
) -> OpenFile:
    """JSON Lines, a tool's one document, or an array of records."""
    records, layout = list(_leading_records(lines)), "newline_delimited"
    if not records or sum(bool(line.strip()) for line in lines) == 1:
        if path.stat().st_size > MAX_DOCUMENT_BYTES:
            raise ValueError(f"A JSON document may have {MAX_DOCUMENT_BYTES // 10**6} MB at most.")
        document = json.loads(path.read_bytes())
        records = document[:_HEAD_LINES] if isinstance(document, list) else [document]
        layout = "array" if isinstance(document, list) else "unstructured"
        if not records:
            raise ValueError("It holds no values.")
        if isinstance(records[0], dict) and (found := _match(records[0], value, is_document=True)):
            return _document_rows(db, found, document, notes)

    pointers = dict(pair for record in records for pair in _pointers(record))
    found = _format(pointers, value, "".join(lines))
    # A tool's own keys may first appear further down.
    for column in (found.value, found.time, *found.by, *found.failed):
        if column and found.unit:
            pointers.setdefault(column, "/" + column.replace(".", "/"))
    source = (
        f"read_json_objects({literal(str(path))}, format = '{layout}', hive_partitioning = false, "
        f"compression = 'uncompressed', maximum_object_size = {MAX_LINE_BYTES})"
    )
    return OpenFile(found, source, {key: f"(json ->> {literal(x)})" for key, x in pointers.items()})


def _leading_records(lines: list[str]) -> Iterator[dict[str, Any]]:
    """The objects on the first lines, as far as each line is one."""
    for line in filter(str.strip, lines):
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            return
        if isinstance(record, dict):
            yield record


def _pointers(record: object, column: str = "", pointer: str = "") -> Iterator[tuple[str, str]]:
    """Each key's name as a column, and its JSON Pointer (RFC 6901)."""
    for key, item in record.items() if isinstance(record, dict) else ():
        own = f"{pointer}/{key.replace('~', '~0').replace('/', '~1')}"
        yield column + _key(key), own
        yield from _pointers(item, f"{column}{_key(key)}.", own)


def _document_rows(
    db: duckdb.DuckDBPyConnection, found: Format, document: object, notes: list[str]
) -> OpenFile:
    assert found.unpack is not None
    try:
        timings = list(found.unpack(document, notes))
        cells = {name: [row[at] for row in timings] for at, name in enumerate(Timing._fields)}
        db.register("document", pa.table(cells))
    except (LookupError, TypeError, AttributeError, OverflowError, pa.ArrowException) as error:
        raise ValueError(f"It is not as {found.tool} writes it: {error!r}.") from None
    if all(timing.time is None for timing in timings):
        found = replace(found, time=None)
    return OpenFile(found, "document", {name: f'"{name}"::VARCHAR' for name in Timing._fields})


def cause(error: Exception) -> str:
    """Why a file could not be read, without the advice that is meant for programmers."""
    text = str(error)
    cut_off = "If a run was killed there, repeat the run or delete that line."
    if isinstance(error, RecursionError):
        return "Its JSON is nested too deeply. The limit is about 900 levels."
    if type(error) is ValueError:
        return text
    if isinstance(error, UnicodeError) or re.search("Invalid unicode|Invalid UTF-8", text):
        return "It is not valid UTF-8 or UTF-16. Save it as UTF-8."
    if isinstance(error, json.JSONDecodeError):
        return f"Line {error.lineno} is cut off, or is not valid JSON: {error.msg}."
    if isinstance(error, EOFError):
        return "It is cut off, as by a run that was killed. Repeat the run."
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    # The rest are DuckDB's. Those from deep in a file come through Arrow, as an OSError.
    if re.search("Maximum line size|maximum_object_size", text):
        return _LONG_LINE
    if line := re.search(r"CSV Error on Line: (\d+)", text):
        if cells := re.search(r"Expected Number of Columns: (\d+) Found: (\d+)", text):
            more_or_fewer = "more" if int(cells[2]) > int(cells[1]) else "fewer"
            return f"Line {line[1]} has {more_or_fewer} cells than the header. {cut_off}"
        return f"Line {line[1]} has a stray or unclosed quote. {cut_off}"
    if "Malformed JSON" in text:
        line = re.search(r"in line (\d+)", text)
        return f"{f'Near line {line[1]}, it' if line else 'It'} is not valid JSON. {cut_off}"
    if "state machine" in text:
        return "It has mixed line endings, or a stray quote."
    return text.partition(" Error: ")[2].partition("\n\n")[0] or text
