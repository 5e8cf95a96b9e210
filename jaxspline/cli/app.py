"""The commands' arguments and help. Their work is in the modules of their names."""

from pathlib import Path
from typing import Any

import click
from click import argument, option

from jaxspline import __version__
from jaxspline.cli import options, process
from jaxspline.cli.console import reporting_errors

# These are no click.Path, which would end a whole run for one unreadable file.
_archives = argument("inputs", metavar="FILE.jspl...", nargs=-1, required=True, type=Path)


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  jaxspline {line}" for line in lines)


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_examples(
        "demo",
        "compress mitdb/119 -o 119.jspl",
        "compare mitdb/119 119.jspl",
        "decompress 119.jspl -o restored/119.hea",
        "fit data.csv --knots auto",
    ),
)
@click.version_option(__version__, message="jaxspline %(version)s", help="Print the version.")
def app() -> None:
    """Compress ECG recordings within a guaranteed error, and fit splines with free knots.

    Compression is lossy unless --max-error is 0. This is no certified medical device.
    """


@app.command(
    epilog=_examples(
        "compress mitdb/119 -o 119.jspl",
        "compress night.edf -o night.jspl --max-error 0",
        "compress ecg.csv --fs 500 --prdn 3 --max-error 30uV",
        "compress resting/ -o archive/ --no-metadata",
        "compress resting/ -o resting.zip --max-error 0",
        "compress holters/ -o archive/ --scheduler tcp://127.0.0.1:8786",
    )
)
@argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=Path)
@option(
    "--output",
    "-o",
    metavar="OUT",
    default=".",
    help="A .jspl file, a folder, or a .zip collection.",
)
@option("--prdn", metavar="P", type=float, help="RMS error in % of the standard deviation.")
@option("--prd", metavar="P", type=float, help="RMS error in % of the signal's RMS.")
@option("--rms", metavar="E", help="RMS error: 10uV, or a number in each channel's unit.")
@option("--max-error", metavar="E", help="Largest error of a sample, likewise; 0 is lossless.")
@option("--knots", metavar="K", type=int, help="The paper's codec: a spline with K knots a beat.")
@options.channels
@option("--no-annotations", is_flag=True, help="Neither use nor store annotations.")
@option(
    "--no-metadata",
    is_flag=True,
    help="Store only what the signals need: no patient fields, comments, dates or annotations. "
    "This is no certified anonymisation.",
)
@options.table_reading
@options.array_reading
@options.jobs
@options.device
@option("--scheduler", metavar="ADDRESS", help="Use a Dask cluster: its address or scheduler file.")
@options.force
@options.json
def compress(
    inputs: tuple[Path, ...],
    output: str,
    prdn: float | None,
    prd: float | None,
    rms: str | None,
    max_error: str | None,
    knots: int | None,
    channels: str | None,
    no_annotations: bool,
    no_metadata: bool,
    jobs: int | None,
    device: str | None,
    scheduler: str | None,
    force: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Compress recordings into .jspl archives.

    An INPUT is a WFDB, EDF, DICOM, SCP-ECG, XML, ISHNE, MATLAB, HDF5, NumPy, Parquet or text file,
    one of those in .gz or .zip, or a folder. A run into a folder or a collection passes over the
    archives that are already finished, so the same command resumes it.

    By default, in each channel, PRDN is at most 5%, no voltage is off by more than 50 uV, and the
    error is small beside the signal nearby. Flat runs, and channels that are no waveforms, such as
    intervals and trends, are lossless. Targets that you give replace all that, and combine.
    """
    with reporting_errors(as_json):
        from jaxspline.cli import compress as command
        from jaxspline.cli.worker import Request
        from jaxspline.codec.target import Target

        request = Request(
            Target(prdn, prd, rms, max_error, knots=knots, spell=options.flag),
            options.read_options(**reading),
            options.channel_choice(channels),
            not no_annotations,
            not no_metadata,
            device,
            force,
        )
        command.run(inputs, output, request, options.job_count(jobs), scheduler, as_json)


@app.command(
    epilog=_examples(
        "decompress 119.jspl -o restored/119.hea",
        "decompress day.jspl -o strip.csv --start 13:05:00 --end 13:05:10 --channels II",
        "decompress archive/ -o restored/ --format dcm",
        "decompress resting.zip -o restored/ --format original",
        "decompress damaged.jspl -o rest.edf --salvage",
    )
)
@_archives
@option(
    "--output",
    "-o",
    metavar="OUT",
    default=".",
    help="A .hea, .edf, .bdf, .dcm, .csv or .npy file, or a folder.",
)
@option(
    "--format",
    "kind",
    metavar="SUFFIX|original",
    help="What to write into a folder. [default: hea]",
)
@options.span
@options.channels
@option("--salvage", is_flag=True, help="Restore what is intact, and name what is lost.")
@options.jobs
@options.force
@options.json
def decompress(
    inputs: tuple[Path, ...],
    output: str,
    kind: str | None,
    start: str | None,
    end: str | None,
    channels: str | None,
    salvage: bool,
    jobs: int | None,
    force: bool,
    as_json: bool,
) -> None:
    """Restore archives as WFDB, EDF, BDF, DICOM, CSV or .npy, or as the original files.

    An input is an archive, a folder, a collection, or a path inside one such as set.zip/7.jspl.
    """
    with reporting_errors(as_json):
        from jaxspline.cli import decompress as command

        times = options.seconds(start, "--start"), options.seconds(end, "--end")
        part = command.Part(*times, options.channel_choice(channels), salvage)
        command.run(inputs, output, kind, part, options.job_count(jobs), force, as_json)


@app.command(epilog=_examples("info 119.jspl", "info archive/ --json"))
@_archives
@options.json
def info(inputs: tuple[Path, ...], as_json: bool) -> None:
    """Describe archives and their errors, and check their checksums."""
    with reporting_errors(as_json):
        from jaxspline.cli import info as command

        command.run(inputs, as_json)


@app.command(epilog=_examples("verify archive/", "verify resting.zip --originals resting/"))
@_archives
@option("--originals", metavar="FOLDER", type=Path, help="What the archives were made from.")
@option("--channels", metavar="0,1", help="The channels that were compressed, if not all were.")
@options.table_reading
@options.array_reading
@options.jobs
@options.json
def verify(
    inputs: tuple[Path, ...],
    originals: Path | None,
    channels: str | None,
    jobs: int | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Say whether archives can stand in for their originals.

    It decodes every block of archives, folders or collections, and checks all checksums and
    hashes. With --originals it also checks each target, and names each recording that has no
    archive. The status is 1 unless all is well.
    """
    with reporting_errors(as_json):
        from jaxspline.cli import checks
        from jaxspline.cli import verify as command

        request = checks.Request(options.read_options(**reading), options.channel_choice(channels))
        command.run(inputs, originals, request, options.job_count(jobs), as_json)


@app.command(
    epilog=_examples("compare mitdb/119 119.jspl", "compare ecg.csv ecg.jspl --plot worst.png")
)
@argument("original", type=Path)
@argument("archive", metavar="FILE.jspl", type=Path)
@options.plot
@option("--channels", metavar="0,1", help="The channels that were compressed, if they are unnamed.")
@options.table_reading
@options.array_reading
@options.force
@options.json
def compare(
    original: Path,
    archive: Path,
    plot: Path | None,
    channels: str | None,
    force: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Measure an archive's size and error against the original.

    The plot shows the second with the largest error, and the one whose error is largest beside
    the signal nearby. The status is 1 if the archive misses any rule of its target.
    """
    with reporting_errors(as_json):
        from jaxspline.cli import compare as command

        choices = options.read_options(**reading), options.channel_choice(channels)
        command.run(original, archive, *choices, plot, force, as_json)


@app.command(
    epilog=_examples(
        "fit data.csv --knots 9 --plot fit.png",
        "fit data.csv --knots auto --columns time,height --json",
        "fit dose.csv --shape increasing --bounds 0,100 --loss cauchy",
        "fit mitdb/119 --columns MLII --start 10 --end 11 --prdn 3",
    )
)
@argument("table", metavar="DATA", type=Path)
@option(
    "--knots",
    metavar="K|auto",
    default="auto",
    help="Knots, counting both ends. The default, auto, chooses by BIC.",
)
@option("--prdn", metavar="P", type=float, help="Choose the fewest knots with at most this PRDN.")
@option(
    "--max-error", metavar="E", type=float, help="Or the fewest with no row further off than E."
)
@option(
    "--degree",
    metavar="D",
    type=click.IntRange(0, 5),
    default=3,
    show_default=True,
    help="The spline's degree.",
)
@options.restrictions
@options.plot
@options.span
@options.table_reading
@options.device
@options.force
@options.json
def fit(
    table: Path,
    knots: str,
    prdn: float | None,
    max_error: float | None,
    degree: int,
    plot: Path | None,
    start: str | None,
    end: str | None,
    device: str | None,
    force: bool,
    as_json: bool,
    **others: Any,
) -> None:
    """Fit a spline with free knots to each y of a table.

    DATA is text or .npy with x in its first column, or a recording. Rows may come in any order,
    repeat an x, or have empty cells.
    """
    with reporting_errors(as_json):
        from jaxspline.cli import fit as command

        span = options.seconds(start, "--start"), options.seconds(end, "--end")
        target = command.error_target(prdn=prdn, max_error=max_error)
        restrictions, reading = command.restrictions_of(**others)
        count = command.knot_count(knots, target)
        request = command.Request(count, degree, target, restrictions, device)
        command.run(table, options.read_options(**reading), span, request, plot, force, as_json)


@app.command(epilog=_examples("demo", "demo -o somewhere/else"))
@option(
    "--output",
    "-o",
    metavar="FOLDER",
    type=Path,
    default="demo-output",
    show_default=True,
    help="Where its files go.",
)
@options.device
@options.force
def demo(output: Path, device: str | None, force: bool) -> None:
    """Compress, restore and draw five minutes of real ECG."""
    with reporting_errors():
        from jaxspline.cli import demo as command

        process.keep_compiled_code()
        with process.on_device(device):
            command.run(output, force)
