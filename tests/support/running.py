"""Running the command line in this process."""

import functools
import json

import typer.testing
from typer.testing import CliRunner

from stealthbound.cli import app

# The runner would build the parser of every command again for each call.
typer.testing._get_command = functools.cache(typer.testing._get_command)


def run(*arguments):
    result = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)
    assert "Traceback" not in result.output
    return result


def run_json(*arguments, code=0):
    result = run(*arguments, "--json")
    assert result.exit_code == code, result.output
    return json.loads(result.stdout)
