"""Running the command line in this process."""

import json

from typer.testing import CliRunner

from stealthbound.cli import app


def run(*arguments):
    result = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)
    assert "Traceback" not in result.output
    return result


def run_json(*arguments, code=0):
    result = run(*arguments, "--json")
    assert result.exit_code == code, result.output
    return json.loads(result.stdout)
