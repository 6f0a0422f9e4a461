"""Runs a command in this process, which spares it the start-up."""

import json

from typer.testing import CliRunner

from autoslo_cli.main import build_app


def autoslo_text(*arguments):
    """What it prints. An InputError is raised, where the real command prints it and exits 2."""
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def autoslo(*arguments):
    return json.loads(autoslo_text(*arguments, "--json"))
