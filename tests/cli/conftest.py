import json

import pytest
from click.testing import CliRunner

from quantboot._cli.commands import quantboot


class Command:
    """The command, run in this process."""

    def __call__(self, *arguments):
        return CliRunner().invoke(
            quantboot, list(map(str, arguments)), env={"COLUMNS": "80"}, catch_exceptions=False
        )

    def json(self, *arguments):
        result = self(*arguments, "--format", "json")
        assert result.exit_code != 2, result.stderr
        report = json.loads(result.stdout, parse_constant=pytest.fail)
        assert (
            result.exit_code
            == {None: 0, "pass": 0, "fail": 1, "inconclusive": 3}[report["verdict"]]
        )
        return report | {"text": " ".join(report["notes"])}

    def error(self, *arguments):
        result = self(*arguments)
        assert (result.exit_code, result.stdout) == (2, "")
        assert "has a fault" not in result.stderr
        return result.stderr


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command()
