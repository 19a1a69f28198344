"""`hil design`: a damping law from a recorded probing test."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.output import MODE_HEADER, Exit, JsonFlag, mode_cells, print_json, print_table
from hil.cli.paths import check_output
from hil.cli.reading import RecordingFiles, reads_recordings
from hil.errors import Refusal
from hil.view.words import delay_margins

if TYPE_CHECKING:
    from hil.design.offline import OfflineDesign


@reads_recordings
def design(
    files: RecordingFiles,
    delay: Annotated[
        float, typer.Option(metavar="S", help="Loop delay that the recording does not hold.")
    ] = 0.0,
    target: Annotated[
        float, typer.Option(metavar="RATIO", help="The least damping wanted; 0.1 is 10 %.")
    ] = 0.1,
    limit: Annotated[
        float | None,
        typer.Option(metavar="PU", help="Each converter's rating. [default: 1, or 5 probe rms]"),
    ] = None,
    band: Annotated[
        tuple[float, float],
        typer.Option(metavar="LOW HIGH", help="The modes that the target applies to, in Hz."),
    ] = (0.1, 2.5),
    speeds_only: Annotated[
        bool, typer.Option("--speeds-only", help="Put no gain on angles.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the law and its evidence as JSON.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Design a damping law from a recorded probing test, or say why the data cannot support one.

    The recording needs the angle and frequency of two sites or more, and a NAME.probe column for
    each converter. Exit status: 0 the target is met, 1 safe but short or uncertain, 3 refused.

    \b
    Example:
      hil design test.csv --delay 0.1 --out law.json
    """
    from hil.design.offline import design_from_recording

    if out:
        check_output(out, ".json", files.paths)
    recording = files.read()
    try:
        result = design_from_recording(
            recording,
            delay_s=delay,
            target=target,
            limit_pu=limit,
            speeds_only=speeds_only,
            band_hz=band,
        )
    except Refusal as refusal:
        if as_json:
            print_json({"accepted": False, "reason": str(refusal), "controller": None})
        else:
            typer.echo(f"Refused: {refusal}.")
        raise typer.Exit(Exit.REFUSED) from None
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(json.dumps(result.as_json(), allow_nan=False), encoding="utf-8")
    if as_json:
        print_json(result.as_json())
    else:
        _print(result)
        typer.echo(f"The law is in {out}." if out else "Add --out FILE to save the law.")
    raise typer.Exit(Exit.DONE if result.design.claim.meets_target else Exit.MISSED)


def _print(result: "OfflineDesign") -> None:
    found = result.design
    print_table("Open loop, as identified", MODE_HEADER, map(mode_cells, result.open_modes))
    print_table("Closed loop, as predicted", MODE_HEADER, map(mode_cells, found.modes))
    if verdicts := [f"{m.mode.frequency_hz:.3f} Hz {m.verdict}" for m in found.claim.modes]:
        typer.echo(f"Verdicts: {', '.join(verdicts)}.")
    for remark in found.claim.remarks:
        typer.echo(f"Note: {remark}.")
    rows = [
        [f"{reach.frequency_hz:.3f} Hz", *(f"{share:.2f}" for share in reach.shares.values())]
        for reach in found.reach
    ]
    rows.append(["Power, pu rms", *(f"{power:.3f}" for power in found.power_rms_pu.values())])
    print_table("Which converter reaches which mode", ["Mode", *result.outputs], rows)
    for frequency_hz in result.forced_hz:
        typer.echo(f"A forced oscillation at {frequency_hz:.3f} Hz was kept out of the design.")
    if found.loop_delay_s is not None:
        typer.echo(f"Loop delay, with the lags of PMUs and converters: {found.loop_delay_s:.2f} s.")
    margins = found.margins
    more_s, less_s = delay_margins(vars(margins), found.loop_delay_s)
    typer.echo(
        f"Margins: {margins.gain_factor:.1f} times the gain; "
        f"{more_s:.2f} s more delay or {less_s:.2f} s less."
    )
    typer.echo(f"Accepted: {result.reason}.")
