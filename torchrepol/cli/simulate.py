"""`torchrepol simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from torchrepol.errors import UsageError


def simulate(
    context: typer.Context,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    sinus: Annotated[int, typer.Option(help="The number of records in sinus rhythm.")] = 5,
    af: Annotated[int, typer.Option(help="The number of records in atrial fibrillation.")] = 5,
    duration_s: Annotated[
        float, typer.Option(help="The length of each record in seconds.")
    ] = 300.0,
    fs: Annotated[float, typer.Option(metavar="HZ", help="Sampling rate.")] = 1000.0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
    dispersion_ms: Annotated[
        tuple[float, float],
        typer.Option(
            metavar="LOW HIGH",
            help="The range, over the records, of the SD of repolarization times within a heart.",
        ),
    ] = (15.0, 50.0),
    sigma_ms: Annotated[
        float, typer.Option(help="The SD of the beat-to-beat variation of repolarization times.")
    ] = 3.0,
    noise_mv: Annotated[float, typer.Option(help="RMS of the white noise.")] = 0.005,
    f_wave_rank: Annotated[
        int, typer.Option(help="The number of independent f-wave sources, 3 to 8.")
    ] = 3,
    preset: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Variation, breathing and noise as in real records: realistic, realistic-still "
            "or realistic-correlated. It sets --sigma-ms, and the next three unless given.",
        ),
    ] = None,
    breath_shift_mm: Annotated[
        float | None, typer.Option(help="How far a breath moves the heart.")
    ] = None,
    muscle_mv: Annotated[float | None, typer.Option(help="RMS of the muscle noise.")] = None,
    correlation_mm: Annotated[
        float | None,
        typer.Option(
            help="The distance in the ventricular wall over which the beat-to-beat variation "
            "is correlated."
        ),
    ] = None,
) -> None:
    """Write 12-lead WFDB records, and a manifest with their true values."""
    source = context.get_parameter_source("sigma_ms")
    if preset is not None and source is not None and source.name != "DEFAULT":
        raise UsageError("--sigma-ms: --preset sets it, so give one or the other")

    from torchrepol.io import staging
    from torchrepol.simulate import write_cohort

    staging.recover(out, tidy=True)
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UsageError(f"--out: {out} exists and is not an empty folder")
    with staging.together(out, main="manifest.csv"):
        manifest = write_cohort(
            out,
            n_sinus=sinus,
            n_af=af,
            duration_s=duration_s,
            fs=fs,
            seed=seed,
            dispersion_ms=dispersion_ms,
            sigma_ms=sigma_ms,
            noise_mv=noise_mv,
            f_wave_rank=f_wave_rank,
            preset=preset,
            breath_shift_mm=breath_shift_mm,
            muscle_mv=muscle_mv,
            correlation_mm=correlation_mm,
        )
    typer.echo(f"Wrote {sinus + af} records; their true values are in {manifest}", err=True)
