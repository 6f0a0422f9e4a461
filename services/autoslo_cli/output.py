"""How commands print: results on stdout, progress on stderr."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

# Markup is off so that users' text, such as `[red]` in a SQL string, stays text.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)


def print_json(result: object) -> None:
    typer.echo(json.dumps(result, indent=2, default=str))


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yields `report(step, fraction_done)`. Draws on a terminal only."""
    with Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as progress:
        task = progress.add_task("", total=1.0)
        yield lambda step, done: progress.update(task, description=step, completed=done)
