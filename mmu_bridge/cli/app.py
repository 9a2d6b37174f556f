"""List the commands, and turn every failure into a message and an exit status."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
from typing import Annotated

import typer

from mmu_bridge.cli import (
    compare,
    convert,
    dose,
    evaluate,
    example_machine,
    export,
    fit_timing,
    inspect,
    matlab_job,
    matlab_path,
    optimize,
    plan,
    recompute,
    replan,
    sweep,
    verify,
)
from mmu_bridge.cli.flags import FlagSpelling, with_flags
from mmu_bridge.cli.help import GroupedCommand
from mmu_bridge.cli.status import BAD_INPUT, INTERNAL_ERROR
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.version import VERSION
from mmu_bridge.runtime.spelling import use_spelling

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    plan.plan,
    *(optimize.optimize, evaluate.evaluate, export.export, verify.verify, sweep.sweep, convert.convert, dose.dose),
    *(
        recompute.recompute,
        compare.compare,
        replan.replan,
        inspect.inspect,
        example_machine.example_machine,
        fit_timing.fit_timing,
    ),
    matlab_path.matlab_path,
):
    app.command(cls=GroupedCommand, short_help=(command.__doc__ or "").partition("\n")[0])(with_flags(command))
app.command(hidden=True)(matlab_job.matlab_job)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mmu-bridge {VERSION}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Make deliverable proton plans under a minimum-MU constraint. Research software, not a medical device.

    Exit status: 0 done, 1 a check failed, 2 bad input.
    """


class _MessagePrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because the progress bar takes stderr over while it runs.
        print("warning: " * (record.levelno > logging.INFO) + record.getMessage(), file=sys.stderr)


def _describe_fault(error: BaseException) -> str:
    if not isinstance(error, ImportError):
        return f"{type(error).__name__}: {error}\nThis is a fault in mmu-bridge; please report it."
    while isinstance(deeper := error.__cause__ or error.__context__, ImportError):  # NumPy hides the cause under advice
        error = deeper
    return f"a library cannot be loaded: {error}\nInstall mmu-bridge again, or check the library path."


def main() -> None:
    # Going through the libraries' objects again and again, and at the exit, takes most of a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the cores that ours need
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # other packages' ones, which take 0.3 s to load
    use_spelling(FlagSpelling())
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page cannot show every structure name
            stream.reconfigure(errors="backslashreplace")
    logging.getLogger("mmu_bridge").addHandler(_MessagePrinter())
    logging.getLogger("mmu_bridge").setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that scratch files are cleared away
    try:
        app(prog_name="mmu-bridge")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except MemoryError:
        print(
            "error: there is not enough memory for this case; use a coarser dose grid or fewer spots", file=sys.stderr
        )
        sys.exit(BAD_INPUT)
    except Exception as error:
        if os.environ.get("MMU_BRIDGE_DEBUG"):
            raise
        print(f"internal error: {_describe_fault(error)} Set MMU_BRIDGE_DEBUG=1 for the details.", file=sys.stderr)
        sys.exit(INTERNAL_ERROR)
