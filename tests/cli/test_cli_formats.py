"""Each format gives the quantiles of its file, however the file was saved.

The files in data/ were written by hey, k6 1.2, Locust 2.48, hyperfine 1.15 and pytest-benchmark
5.3. The other tools' files are made up here, after the tools' source.
"""

import csv
import gzip
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

DATA = Path(__file__).parent / "data"
HEY = (DATA / "hey.csv").read_text()
K6_LINES = gzip.decompress((DATA / "k6.json.gz").read_bytes()).decode()


def medians(cli, path, *options):
    rows = cli.json("summarize", path, "-q", 0.5, *options)["rows"]
    return {row["name"]: (row["n"], row["estimate"], row["failed"]) for row in rows}


def expected(values, failed=False, within=0.0):
    values = np.where(failed, np.inf, np.array(values, float))
    return values.size, pytest.approx(np.median(values), abs=within, rel=1e-9), np.mean(failed)


def write(text, name="file"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


def test_hey(cli):
    rows = list(csv.DictReader(HEY.splitlines()))
    failed = [row["status-code"] != "200" for row in rows]
    assert any(failed)
    times = [row["response-time"] for row in rows]
    assert medians(cli, DATA / "hey.csv") == {"all": expected(times, failed, within=1e-4)}


@pytest.mark.parametrize(
    ("name", "as_csv"),
    [("k6.csv.gz",) * 2, ("k6.json.gz", "k6.csv.gz"), ("k6-rfc3339.csv.gz",) * 2],
)
def test_k6(cli, name, as_csv):
    with gzip.open(DATA / as_csv, "rt") as file:
        rows = [x for x in csv.DictReader(file) if x["metric_name"] == "http_req_duration"]
    found = medians(cli, DATA / name)
    for page in ("home", "search"):
        own = [row for row in rows if row["name"] == page]
        failed = [row["status"] != "200" for row in own]
        assert found.pop(page) == expected([row["metric_value"] for row in own], failed)
    assert not found


def test_k6_goes_by_status_only_where_it_expects_nothing(cli):
    rows = ["http_req_duration,1,404,true", "http_req_duration,2,200,", "http_req_duration,3,0,"]
    text = "\n".join(["metric_name,metric_value,status,expected_response", *rows])
    assert medians(cli, write(text)) == {"all": (3, 2, 1 / 3)}


def test_locust(cli):
    found = medians(cli, DATA / "locust.json")
    for entry in json.loads((DATA / "locust.json").read_text()):
        ms = np.sort([int(ms) for ms, n in entry["response_times"].items() for _ in range(n)])
        failed = np.arange(ms.size) < entry["num_failures"]
        half_a_bucket = 0.5 if np.median(ms) < 90 else 5
        assert found[f"GET {entry['name']}"] == expected(ms, failed, half_a_bucket)


def test_hyperfine(cli):
    old, new = json.loads((DATA / "hyperfine.json").read_text())["results"]
    (row,) = cli.json("compare", DATA / "hyperfine.json")["rows"]
    assert row["variant"] == "sleep 0.02"
    assert row["estimate"] == pytest.approx(np.median(new["times"]) / np.median(old["times"]) - 1)

    (back,) = cli.json("compare", DATA / "hyperfine.json", "--control", "sleep 0.02")["rows"]
    assert back["control"] == row["treatment"]
    apart = [write(json.dumps({"results": [x]}), x["command"]) for x in (old, new)]
    assert cli.json("compare", *apart)["rows"][0]["estimate"] == row["estimate"]

    old["exit_codes"][:4] = 1, None, "0", 0.0
    assert medians(cli, write(json.dumps({"results": [old]})))["sleep 0.01"][2] == 2 / 30


def test_pytest_benchmark(cli):
    path = DATA / "pytest-benchmark.json"
    benchmarks = json.loads(path.read_text())["benchmarks"]
    assert medians(cli, path) == {x["fullname"]: expected(x["stats"]["data"]) for x in benchmarks}
    assert "their mean" in cli.json("summarize", path)["text"]


@pytest.mark.parametrize("stamp", ["170000000{}000", "2025/01/31 12:00:0{}.123"])
def test_jmeter(cli, stamp):
    rows = [f'{stamp.format(i)},{10 * i},"a, b",{str(i != 1).lower()},999' for i in range(1, 6)]
    path = write("\n".join(["timeStamp,elapsed,label,success,Latency", *rows]))
    assert medians(cli, path) == {"a, b": (5, 40, 0.2)}
    assert medians(cli, path, "--warmup", "2s") == {"a, b": (3, 40, 0)}
    assert medians(cli, path, "--value", "Latency") == {"a, b": (5, 999, 0.2)}
    assert "shorter than the warm-up" in cli.error("summarize", path, "--warmup", "1m")


def test_oha(cli):
    rows = [f"{i},0,0,0,0.{i},11,{503 if i == 1 else 200}" for i in (1, 2, 3)]
    header = "request-start,DNS,DNS+dialup,Response-delay,request-duration,bytes,status"
    assert medians(cli, write("\n".join([header, *rows]))) == {"all": (3, 0.3, 1 / 3)}


def test_vegeta(cli):
    same = {"attack": "", "url": "http://a/", "timestamp": "2025-01-31T12:00:00.123456789+01:00"}
    results = [(0, "timeout"), (200, "unexpected EOF"), (200, ""), (302, ""), (200, "")]
    lines = [same | {"code": c, "error": e, "latency": i} for i, (c, e) in enumerate(results)]
    assert medians(cli, write("\n".join(map(json.dumps, lines)))) == {"http://a/": (5, 4, 0.4)}


def test_vllm(cli):
    document = {"ttfts": [1, 0, 3], "itls": [[0.1, 0.2], [], [0.3, 0.4]], "errors": ["", "x", ""]}
    assert medians(cli, write(json.dumps(document))) == {
        "time to first token": (3, 3, 1 / 3),
        "time between tokens": (5, 0.3, 0.2),
    }


def test_any_table(cli):
    records = [{"Page": "a", "ms": ms, "error": ms == 1, "code": 200} for ms in (1, 2, 3, 4, 5)]
    records[1]["code"] = None
    pq.write_table(pa.Table.from_pylist(records), "parquet")
    rows = [",".join(str(x or "") for x in record.values()) for record in records]
    write("\n".join(["Page,ms,error,code", *rows, ",,,"]), "csv")
    write("\n".join(map(json.dumps, records)), "lines")
    write(json.dumps(records, indent=1), "array")
    options = "--value", "ms", "--by", "page", "--failed", "error", "--status", "code"
    for name in ("parquet", "csv", "lines", "array"):
        assert medians(cli, name, *options) == {"a": (5, 5, 0.4)}
    zipped = write(gzip.compress(Path("parquet").read_bytes()))
    assert medians(cli, zipped, *options) == {"a": (5, 5, 0.4)}
    assert medians(cli, write('{"a": {"b/c": 1}}\n' * 2), "--value", "a.b/c")["all"] == (2, 1, 0)


SAVED = {
    "semicolons and decimal commas": HEY.replace(",", ";").replace(".", ","),
    "tabs": HEY.replace(",", "\t"),
    "byte order mark": HEY.encode("utf-8-sig"),
    "UTF-16 from Windows": HEY.replace("\n", "\r\n").encode("utf-16"),
    "mixed line endings": HEY.replace("\n", "\r\n", 5),
    "capitals": HEY.upper(),
    "blank rows": HEY.replace("\n", "\n\n,,,,,,,\n", 3),
    "title": 'Load test, "Monday\n\n' + HEY,
    "title from Windows": ("\nLoad test\n\n" + HEY).replace("\n", "\r\n"),
    "gzip": gzip.compress(HEY.encode("utf-16")),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it(cli, way):
    assert medians(cli, write(SAVED[way])) == medians(cli, DATA / "hey.csv")


def test_nothing_is_dropped_silently(cli):
    report = cli.json("summarize", write("ms,x\n1,a\n,b\nNaN,c\n4,d"), "--value", "ms")
    assert report["rows"][0]["n"] == 2
    assert "left out: 2 in all" in report["text"]
    assert "may be cut off" in report["text"]


BAD = {
    "Line 81 has fewer cells": HEY[:-20],
    "Line 82 has more cells": HEY + "1," * 9 + "\n",
    "unclosed quote": HEY.replace("\n", '\n"', 1),
    "is not valid JSON. If a run was killed": K6_LINES[:-20],
    "cut off, or is not valid JSON": (DATA / "locust.json").read_text()[:-20],
    "It is cut off": gzip.compress(HEY.encode())[:-20],
    "other text above its JSON": "Starting\n" + K6_LINES,
    "It is empty": "\n",
    "holds no values": HEY.splitlines()[0],
    "'n/a' in place of a number": HEY + "n/a,0,0,0,0,0,200,1\n",
    "'late' in place of a number": HEY + "0,0,0,0,0,0,200,1\n" * 200_000 + "late,0,0,0,0,0,200,1\n",
    "A row has no 'offset'": HEY + "0.1,0,0,0,0,0,500,\n",
    "'1,234' in place of a number": "elapsed;label;success\n1,234;a;true\n",
    "holds 1.234, but JMeter rounds to 1": "elapsed;label;success\n1.234;a;true\n",
    "'WAHR' in place of true or false": "elapsed;label;success\n1;a;WAHR\n",
    "several columns 'elapsed'": "elapsed,label,success,Elapsed\n1,a,true,2\n",
    "Save it as UTF-8": "elapsed,label,success\n1,é,true\n".encode("latin-1"),
    "not CSV, JSON or Parquet": bytes(range(256)),
    "with --value. Its columns are 'a', 'b'": "a,b\n1,2\n",
    "not as hyperfine writes it": '{"results": [1]}',
    "print_field_names=true": "1700000000000,12,home,200,OK,users 1-1,text,true,5\n",
    "output_format=csv": '<?xml version="1.0"?>\n<testResults version="1.2">\n',
    "--save-detailed": '{"total_input_tokens": 5, "mean_ttft_ms": 3}',
    "longer than the limit": "x" * 4_000_001,
    "longer than the limit of 4 MB": HEY + "0,0,0,0,0,0,200,1\n" * 2000 + "x" * 5_000_000 + "\n",
    "nested too deeply": '{"a":' * 100_000 + "1" + "}" * 100_000,
    "limit of 10,000 columns": "," * 10_001,
    "limit is 5,000": "elapsed,label,success\n" + "".join(f"1,/{i},true\n" for i in range(5001)),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_names_the_file_and_the_cause(cli, cause):
    error = cli.error("summarize", write(BAD[cause], "run.txt"))
    assert error.startswith("Error: run.txt: ")
    assert cause in error


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("hey-summary.txt", "-o csv"),
        ("hyperfine-summary.csv", "--export-json"),
        ("k6-summary.json", "--out csv"),
        ("locust_stats.csv", "--json"),
        ("pytest-benchmark-saved.json", "--benchmark-save-data"),
    ],
)
def test_a_summary_is_refused_with_the_flag_that_keeps_samples(cli, name, flag):
    assert f"holds no samples. To keep them, run it with {flag}" in cli.error(
        "summarize", DATA / name
    )
