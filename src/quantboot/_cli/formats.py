"""What each tool writes. A format is one entry in `FORMATS`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

# SQL for whether a request failed, from the text of one cell. Null leaves it to the next test.
IS_FALSE = "NOT truth({})"
IS_BAD_STATUS = "nullif(number({}) NOT BETWEEN 200 AND 399, false)"
LACKS_GOOD_STATUS = "nullif(coalesce(number({}), 0) NOT BETWEEN 200 AND 399, false)"
IS_SET = "nullif(lower({}) NOT IN ('false', 'no', '0', '0.0'), false)"


class Timing(NamedTuple):
    """One row out of a JSON document. It stands for `count` equal values."""

    name: str
    value: float
    failed: bool = False
    time: float | None = None
    count: int = 1  # type: ignore[assignment]  # It hides a method of tuples.


@dataclass(frozen=True, kw_only=True)
class Format:
    """Columns are named in lower case, and nested keys are joined by dots."""

    tool: str
    #: The columns or keys by which the format is known.
    signature: tuple[str, ...]
    value: str = "value"
    unit: str | None = None
    #: The step to which the tool rounds, and the edges of its buckets where those are wider.
    resolution: float | None = None
    edges: np.ndarray | None = None
    by: tuple[str, ...] = ()
    time: str | None = None
    #: Columns that tell of failure, with a test for each. The first that has an answer decides.
    failed: Mapping[str, str] = field(default_factory=dict)
    #: Only rows with these cells are requests.
    where: Mapping[str, str] = field(default_factory=dict)
    #: Turns a file that is one JSON document into rows, and may add to a list of notes.
    unpack: Callable[[Any, list[str]], Iterator[Timing]] | None = None
    #: Whether the names in a single file are the builds to compare.
    names_are_builds: bool = False
    #: Whether a request that got no answer leaves no row.
    omits_timeouts: bool = False


def _hyperfine(document: Any, notes: list[str]) -> Iterator[Timing]:
    for result in document["results"]:
        codes = result.get("exit_codes", [0] * len(result["times"]))
        for seconds, code in zip(result["times"], codes, strict=True):
            yield Timing(result["command"], seconds, failed=code not in (0, "0"))


def _pytest_benchmark(document: Any, notes: list[str]) -> Iterator[Timing]:
    for benchmark in document["benchmarks"]:
        stats = benchmark["stats"]
        if "data" not in stats:
            raise ValueError(_no_samples("pytest-benchmark", "--benchmark-save-data"))
        if stats["iterations"] > 1:
            notes.append("Where a round has several iterations, a value is their mean.")
        for seconds in stats["data"]:
            yield Timing(benchmark["fullname"], seconds)


def _vllm(document: Any, notes: list[str]) -> Iterator[Timing]:
    starts = document.get("start_times", [None] * len(document["ttfts"]))
    requests = zip(document["ttfts"], document["itls"], document["errors"], starts, strict=True)
    for first_token, gaps, error, start in requests:
        yield Timing("time to first token", first_token, bool(error), start)
        # A request that failed before its second token must still count against the gaps.
        for gap in gaps or [0.0] * bool(error):
            yield Timing("time between tokens", gap, bool(error), start)


# Locust rounds to 1 ms under 100 ms, then to 10 ms, to 100 ms, and from 10 s on to whole seconds.
_LOCUST_EDGES = np.r_[-0.5:100, 105:1000:10, 1050:10_000:100, 10_500:3_601_000:1000]


def _locust(document: Any, notes: list[str]) -> Iterator[Timing]:
    """Each bucket's count is spread evenly over its milliseconds, so one resolution fits all."""
    for entry in document:
        name, failures = f"{entry['method']} {entry['name']}".strip(), entry["num_failures"]
        if failures:
            notes.append("Locust does not say which requests failed, so the fastest are taken.")
            yield Timing(name, 0, failed=True, count=failures)
        for ms, count in sorted((float(ms), n) for ms, n in entry["response_times"].items()):
            failed = min(count, failures)
            count, failures = count - failed, failures - failed
            above = int(np.searchsorted(_LOCUST_EDGES, ms, side="right"))
            steps = np.arange(*np.ceil(_LOCUST_EDGES[[above - 1, above]]))
            shares = np.diff(np.linspace(0, count, steps.size + 1).round())
            for step, share in zip(steps[shares != 0], shares[shares != 0], strict=True):
                yield Timing(name, float(step), count=int(share))


def _document(tool: str, *signature: str, unit: str = "s", **others: Any) -> Format:
    """The format of a JSON document, whose columns are those of `Timing`."""
    failed = {"failed": IS_SET}
    return Format(tool=tool, signature=signature, unit=unit, by=("name",), failed=failed, **others)


FORMATS = [
    Format(
        tool="JMeter",
        signature=("elapsed", "label", "success"),
        value="elapsed",
        unit="ms",
        resolution=1,
        by=("label",),
        time="timestamp",
        failed={"success": IS_FALSE},
    ),
    Format(
        tool="k6",
        signature=("metric_name", "metric_value"),
        value="metric_value",
        unit="ms",
        by=("name",),
        time="timestamp",
        failed={"expected_response": IS_FALSE, "status": IS_BAD_STATUS},
        where={"metric_name": "http_req_duration"},
    ),
    Format(
        tool="k6",
        signature=("type", "metric", "data"),
        value="data.value",
        unit="ms",
        by=("data.tags.name",),
        time="data.time",
        failed={"data.tags.expected_response": IS_FALSE, "data.tags.status": IS_BAD_STATUS},
        where={"type": "point", "metric": "http_req_duration"},
    ),
    Format(
        tool="hey",
        signature=("response-time", "status-code"),
        value="response-time",
        unit="s",
        resolution=1e-4,
        time="offset",
        failed={"status-code": IS_BAD_STATUS},
        omits_timeouts=True,
    ),
    Format(
        tool="oha",
        signature=("request-duration", "status"),
        value="request-duration",
        unit="s",
        time="request-start",
        failed={"status": IS_BAD_STATUS},
        omits_timeouts=True,
    ),
    Format(
        tool="vegeta",
        signature=("attack", "latency", "code"),
        value="latency",
        unit="ns",
        by=("url",),
        time="timestamp",
        # A body that breaks off has an error, whatever its code.
        failed={"error": IS_SET, "code": IS_BAD_STATUS},
    ),
    _document(
        "Locust", "response_times", unpack=_locust, unit="ms", resolution=1, edges=_LOCUST_EDGES
    ),
    _document("vLLM", "ttfts", "itls", unpack=_vllm, time="time"),
    _document("hyperfine", "results", unpack=_hyperfine, names_are_builds=True),
    _document("pytest-benchmark", "benchmarks", "machine_info", unpack=_pytest_benchmark),
]


def _no_samples(tool: str, flag: str) -> str:
    return f"This summary from {tool} holds no samples. To keep them, run it with {flag}."


#: What to tell someone whose file is in no format, by a pattern that the start of it matches.
REFUSALS = {
    r'"metrics"\s*:|"root_group"\s*:': _no_samples("k6", "--out csv=FILE"),
    r"Request Count.{1,20}Failure Count": _no_samples("Locust", "--json"),
    r"command.mean.stddev": _no_samples("hyperfine", "--export-json FILE"),
    r'"total_input_tokens"': _no_samples("vLLM", "--save-result --save-detailed"),
    r'"latencies"\s*:|^Requests +\[total': (
        "This report from vegeta holds no samples. Use `vegeta encode` in place of its `report`."
    ),
    r'"successRate"|Success rate:': _no_samples("oha", "--output-format csv"),
    r"Summary:\s+Total:": _no_samples("hey", "-o csv"),
    r'Label.# Samples|"sampleCount"': _no_samples("JMeter", "-l FILE.jtl"),
    r"(?s)\A.{0,40}Result.{0,40}Attack": (
        "This is vegeta's binary output. Convert it with `vegeta encode`."
    ),
    r"<testResults": (
        "This is JMeter's XML. Run it with -Jjmeter.save.saveservice.output_format=csv."
    ),
    r'(?ms)\A\s*[^\s{\[].*?^[{\[]\s*["{]': "It has other text above its JSON. Delete that text.",
    r"\A\d{13}\W\d+\W.*\W(true|false)\W": (
        "It has no header. Run JMeter with -Jjmeter.save.saveservice.print_field_names=true."
    ),
}
