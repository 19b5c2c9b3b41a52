"""The command line. Commands import their work lazily, so that help answers at once."""

import sys
import warnings

import typer

from crabspace.cli import studies
from crabspace.cli.index import index
from crabspace.cli.selectivity import selectivity
from crabspace.errors import CrabspaceWarning, InputError

app = typer.Typer(
    help="Survey indices, selectivity priors, spatial assessments and bias studies for crab.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


for command in (studies.run, studies.fit, studies.simulate, studies.mse, studies.check, index, selectivity):
    app.command()(command)


@app.callback()
def _options() -> None:
    pass


def main() -> None:
    warnings.simplefilter("always", CrabspaceWarning)
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
