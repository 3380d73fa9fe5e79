"""A pass needs evidence that the new build did the same work, and a sound build still passes."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from load_tools import (
    hey,
    jmeter,
    k6_csv,
    k6_json,
    locust,
    oha,
    requests,
    samples,
    vegeta,
    write_builds,
)

TOOLS = [k6_csv, k6_json, jmeter, hey, oha, vegeta, locust]
GATE = "compare", "old", "new", "--margin", "40%", "--run-noise", "5%"

every_tool = pytest.mark.parametrize("tool", TOOLS)
one_run_or_several = pytest.mark.parametrize("runs", [1, 4])


def flagged(report):
    return {x["measure"]: x["verdict"] for x in report["work"] if x["verdict"] != "pass"}


@every_tool
@one_run_or_several
@pytest.mark.quick_cases(3)
def test_requests_that_left_no_row(cli, tool, runs):
    write_builds(tool, requests, partial(requests, n=520), runs)
    report = cli.json(*GATE, "-q", "p95")
    assert flagged(report) == {"missing_requests": "inconclusive"}
    assert [(x["verdict"], x["reason"]) for x in report["rows"]] == [
        ("inconclusive", "missing_requests")
    ]
    assert "fewer requests than its latency explains" in report["notes"][0]


def test_runs_that_vary_do_not_hide_a_shortfall(cli):
    sizes = iter([200, 500])
    write_builds(locust, requests, lambda rng: requests(rng, n=next(sizes)), runs=2)
    assert flagged(cli.json(*GATE)) == {"missing_requests": "inconclusive"}


def test_a_shortfall_of_one_rare_name(cli):
    def build(n):
        return lambda rng: requests(rng, n=3000) + requests(rng, n + rng.integers(3), name="pay")

    write_builds(jmeter, build(120), build(90))
    report = cli.json(*GATE, "-q", "p50")
    assert {x["name"]: x["verdict"] for x in report["rows"]} == {
        "home": "pass",
        "pay": "inconclusive",
    }


@pytest.mark.parametrize("tool", [hey, oha])
@one_run_or_several
@pytest.mark.quick_cases(1)
def test_latency_does_not_explain_a_shortfall_from_a_fixed_number(cli, tool, runs):
    write_builds(tool, requests, partial(requests, n=590, ms=55, length=80), runs)
    assert flagged(cli.json(*GATE)) == {"missing_requests": "inconclusive"}


@every_tool
@one_run_or_several
@pytest.mark.parametrize("ms", [30, 56])
@pytest.mark.quick_cases(3)
def test_users_who_wait_for_each_answer_pass(cli, tool, runs, ms):
    def build(ms):
        return lambda rng: requests(rng, n=30_000 // ms + rng.integers(5), ms=ms)

    write_builds(tool, build(50), build(ms), runs)
    report = cli.json(*GATE, "-q", "p95")
    assert report["verdict"] == "pass"
    assert len(report["notes"]) == (runs == 1)


def test_one_slower_name_explains_fewer_requests_of_the_others(cli):
    def build(n, ms):
        return lambda rng: requests(rng, n) + requests(rng, n, ms, name="search")

    write_builds(jmeter, build(600, 500), build(400, 775))
    assert cli.json(*GATE, "--exclude", "search")["verdict"] == "pass"


def test_a_faster_build_may_spend_more_of_its_requests_on_the_warm_up(cli):
    write_builds(hey, requests, partial(requests, ms=25, length=30))
    assert cli.json(*GATE, "--warmup", "15s", "-q", "p50")["verdict"] == "pass"


@every_tool
@one_run_or_several
@pytest.mark.quick_cases(3)
def test_more_failures_fail_even_beyond_the_quantile(cli, tool, runs):
    write_builds(tool, requests, partial(requests, failing=0.05), runs)
    report = cli.json(*GATE, "-q", "p50")
    assert (report["verdict"], flagged(report)) == ("fail", {"more_failures": "fail"})


@pytest.mark.parametrize("tool", [k6_csv, hey, locust])
@pytest.mark.parametrize("failing", [0.005, 0.1])
@pytest.mark.quick_cases(2)
def test_equal_failures_pass(cli, tool, failing):
    build = partial(requests, n=1000, failing=failing)
    write_builds(tool, build, build)
    assert cli.json(*GATE)["verdict"] == "pass"


def test_one_run_in_wide_buckets_passes_on_their_edges(cli):
    write_builds(locust, partial(requests, ms=90), partial(requests, ms=90), runs=1)
    assert cli.json(*GATE)["verdict"] == "pass"


def test_equal_failures_do_not_hide_a_slowdown(cli):
    write_builds(jmeter, partial(requests, failing=0.1), partial(requests, failing=0.1, ms=100))
    assert {row["verdict"] for row in cli.json(*GATE)["rows"]} == {"fail"}


@every_tool
@pytest.mark.quick_cases(1)
def test_an_arm_in_which_every_request_failed(cli, tool):
    write_builds(tool, partial(requests, n=20), partial(requests, n=20, failing=1), runs=2)
    assert cli(*GATE).exit_code == 1
    assert "Every request of the control" in cli.error("compare", "new", "old")


@one_run_or_several
def test_a_build_that_never_answers_fails(cli, runs):
    write_builds(hey, requests, lambda rng: [], runs)
    assert cli(*GATE).exit_code == 1
    assert "holds no requests" in cli.error("compare", "new", "old")


@pytest.mark.parametrize("tool", [k6_csv, k6_json])
@one_run_or_several
@pytest.mark.parametrize(
    ("measure", "verdict", "old", "new"),
    [
        ("failed_checks", "fail", samples("checks", [1] * 600), samples("checks", [1, 1, 0] * 200)),
        ("dropped_iterations", "inconclusive", [], samples("dropped_iterations", [90])),
        (
            "unfinished_iterations",
            "inconclusive",
            samples("data_sent", [70] * 600) + samples("iterations", [1] * 600),
            samples("data_sent", [70] * 630) + samples("iterations", [1] * 600),
        ),
    ],
)
@pytest.mark.quick_cases(1)
def test_what_else_k6_records(cli, tool, runs, measure, verdict, old, new):
    write_builds(tool, lambda rng: requests(rng) + old, lambda rng: requests(rng) + new, runs)
    report = cli.json(*GATE, "-q", "p95")
    assert (report["verdict"], flagged(report)) == (verdict, {measure: verdict})
    Path("again").mkdir()
    for run in range(runs):
        Path("again", str(run)).write_text(tool(requests(np.random.default_rng(run)) + new))
    assert cli.json("compare", "again", *GATE[2:], "-q", "p95")["verdict"] == "pass"


def test_runs_that_vary_do_not_hide_failed_checks(cli):
    failures = iter([0, 0, 30, 500])

    def build(rng):
        return requests(rng) + samples("checks", 1 * (np.arange(600) >= next(failures)))

    write_builds(k6_csv, build, build, runs=2)
    assert flagged(cli.json(*GATE)) == {"failed_checks": "inconclusive"}
    assert cli.json(*GATE, "--exclude", "has a body")["verdict"] == "pass"


@pytest.mark.parametrize("tool", [k6_csv, k6_json, jmeter, hey, vegeta])
@pytest.mark.parametrize("hops", [0, 1])
@pytest.mark.quick_cases(2)
def test_an_added_redirect_does_not_pass(cli, tool, hops):
    def build(hops):
        return lambda rng: requests(rng, ms=40) + requests(rng, 600 * hops, ms=40, status=302)

    write_builds(tool, build(hops), build(hops + 1))
    report = cli.json(*GATE)
    assert {row["verdict"] for row in report["rows"]} == {"inconclusive"}
    assert flagged(report) == {"more_redirects": "inconclusive"}


@pytest.mark.parametrize("tool", [k6_csv, k6_json, vegeta, locust])
@pytest.mark.quick_cases(2)
def test_methods_of_one_name_are_judged_apart(cli, tool):
    def build(ms):
        return lambda rng: requests(rng, ms=ms) + requests(rng, ms=60, method="POST")

    write_builds(tool, build(20), build(40))
    rows = cli.json(*GATE, "-q", "p95")["rows"]
    assert {x["name"]: x["verdict"] for x in rows} == {"GET home": "fail", "POST home": "pass"}


def bursts(starts):
    return lambda rng: [
        x._replace(seconds=x.seconds + start) for start in starts for x in requests(rng, n=100)
    ]


@pytest.mark.parametrize("tool", [jmeter, vegeta, k6_json])
@pytest.mark.parametrize("starts", [[0, 1500], np.arange(9) * 7000])
def test_appended_runs_are_refused(cli, tool, starts):
    write_builds(tool, bursts(starts), bursts(starts), runs=1)
    error = cli.error(*GATE)
    assert f"{len(starts)} runs, with gaps of {'24 min' if len(starts) == 2 else '1.9 h'}" in error
    assert ("Pass -f" in error) == (tool is jmeter)


@pytest.mark.parametrize(
    "build", [bursts([0, 400]), bursts(np.arange(6) * 1200), partial(requests, length=600 * 7200)]
)
def test_a_slow_test_with_long_pauses_passes(cli, build):
    write_builds(jmeter, build, build)
    assert cli.json(*GATE)["verdict"] == "pass"


def test_failures_of_a_few_users_do_not_fail_a_build(cli):
    ms = np.random.default_rng(0).lognormal(size=20_000)
    # One user of the old arm and two of the new fail each of their 100 requests.
    users = np.arange(ms.size) // 100
    rows = zip(users % 2, users, ms, np.isin(users, [0, 1, 3]), strict=True)
    Path("log").write_text("arm,user,ms,bad\n" + "".join("{},{},{},{}\n".format(*x) for x in rows))
    options = "--variant=arm", "--control=0", "--value=ms", "--failed=bad", "--cluster=user"
    assert cli.json("compare", "log", *options, "--margin=20%", "-q", "p50")["verdict"] == "pass"


@pytest.mark.parametrize(
    ("build", "measure"), [("hang", "unfinished_iterations"), ("redir", "more_redirects")]
)
def test_recorded_runs(cli, shared_data, build, measure):
    runs = shared_data / "k6"
    report = cli.json("compare", runs / "ok", runs / build, "--margin", "20%")
    assert (report["verdict"], flagged(report)[measure]) == ("inconclusive", "inconclusive")


@pytest.mark.parametrize("header", ["timeStamp,elapsed,label,responseCode,success", "t,ms,a,b,c"])
@pytest.mark.parametrize("variant", ["after", "new"])
def test_the_labels_of_arms_in_one_file_do_not_matter(cli, header, variant):
    """Arms that ran side by side may have unequal shares of the traffic."""
    rng = np.random.default_rng(0)
    rows = [
        f"{1_700_000_000_000 + at},{rng.lognormal(6, 0.1):.0f},home,200,true,{arm}\n"
        for at, arm in enumerate(["before"] * 2000 + [variant] * 1000)
    ]
    Path("log").write_text(f"{header},arm\n" + "".join(rows))
    options = "--variant arm --control before -q p50 --margin 5%" + " --value ms" * ("ms" in header)
    report = cli.json("compare", "log", *options.split())
    assert (report["verdict"], flagged(report)) == ("pass", {})
