"""The command line: a thin layer over the library."""

import warnings
from typing import Any

import click

from occusk import __version__
from occusk._cli._benchmark import benchmark
from occusk._cli._demo import demo
from occusk._cli._fit import fit
from occusk._cli._messages import in_options, show_warning
from occusk._cli._plan import plan
from occusk._cli._use import predict, show


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """A command group that prints each warning as one line, and bad input as one error."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show_warning
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError) as error:
                raise _BadInput(in_options(error)) from error
            except MemoryError as error:
                raise _BadInput("There is not enough memory. Use fewer sites or terms.") from error


def _version(ctx: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked:
        click.echo(f"occusk, version {__version__}")
        from occusk._numerics import kernel

        if not kernel.is_built():
            click.echo(
                "The compiled kernel is not built, so fits are slower. "
                f"{kernel.why_not_built()}\nIt needs a C compiler and Python's headers. Install "
                "again with pip install -v to see the compiler's messages."
            )
        ctx.exit()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_version,
    help="Show the version and exit.",
)
def main() -> None:
    """Fit site-occupancy models. Start with: occusk demo"""


main.add_command(benchmark)
main.add_command(demo)
main.add_command(fit)
main.add_command(plan)
main.add_command(predict)
main.add_command(show)
