"""One small measurement, and the files in which different tools would export it."""

import struct
from datetime import UTC, datetime, timedelta

import numpy as np

START = datetime(2024, 3, 25, 14, 5, 53, tzinfo=UTC)
RATE = 30
ROWS = 120
ELAPSED_S = np.arange(ROWS) / RATE
FREQUENCY_HZ = 59.9 + 0.02 * np.cos(2.6 * ELAPSED_S)
_CYCLES = -0.1 * ELAPSED_S + 0.02 / 2.6 * np.sin(2.6 * ELAPSED_S)
ANGLE_RAD = np.angle(np.exp(1j * (2 * np.pi * _CYCLES - 2)))  # wraps once
VOLTS = 200_000 + 50 * np.sin(2.6 * ELAPSED_S)
MOMENTS = [START + timedelta(milliseconds=round(1000 * each)) for each in ELAPSED_S]


def iso(moment):
    return f"{moment:%Y-%m-%d %H:%M:%S.%f}"[:-3]


def rows(spell_time=iso, angle_scale=1.0):
    """Cells of time, voltage, angle and frequency."""
    return [
        [spell_time(moment), f"{volts:.2f}", f"{angle * angle_scale:.6f}", f"{hz:.6f}"]
        for moment, volts, angle, hz in zip(MOMENTS, VOLTS, ANGLE_RAD, FREQUENCY_HZ, strict=True)
    ]


def table(header="time,A.vmag,A.vang,A.freq", body=None):
    return "\n".join([header, *map(",".join, rows() if body is None else body)]) + "\n"


def terminal_export():
    body = [
        [time, terminal, *values, "0"]
        for time, *values in rows(angle_scale=180 / np.pi)
        for terminal in "12"
    ]
    return table("Timestamp,TermID,VoltageMag,VoltageAng,Frequency,Status", body)


def jsis():
    heading = (
        "Time,A.VPM,A.VPA,A.F\nType,VPM,VPA,F\nSecond,V,DEG,Hz\n"
        "Time,Voltage magnitude,Voltage angle,Frequency"
    )
    return table(heading, rows(lambda at: f"{(at - START).total_seconds():.3f}", 180 / np.pi))


def comtrade(revision="2013", kind="ASCII", zone_h=0, bad_rows=()):
    """The configuration and data of a record in the phasor schema."""
    old = revision == "1991"
    channels = [
        ("A:V1", "Pm", "kV", 1e-5, 200, VOLTS / 1e3),
        ("A:V1", "Pa", "deg", 0.01, 0, np.degrees(ANGLE_RAD)),
        ("A:Frequency", "F", "Hz", 1e-5, 60, FREQUENCY_HZ),
    ]
    start = START + timedelta(hours=zone_h)
    stamp = start.strftime(("%m/%d/%y" if old else "%d/%m/%Y") + ",%H:%M:%S.%f")
    lines = ["Plant,1" + ("" if old else f",{revision}"), "4,3A,1D"]
    for number, (name, phase, unit, scale, offset, _) in enumerate(channels, 1):
        ratio = "" if old else ",1,1,P"
        lines.append(f"{number},{name},{phase},,{unit},{scale},{offset},0,-32767,32767{ratio}")
    lines += ["1,A_DTVLD,0" if old else "1,A_DTVLD,SF,,0", "60", "1", f"{RATE},{ROWS}"]
    lines += [stamp, stamp, kind, *([] if old else ["1"])]
    lines += [f"{zone_h:+},{zone_h:+}", "0,0"] if revision == "2013" else []
    counts = np.rint([(values - offset) / scale for *_, scale, offset, values in channels])
    samples = [
        (row + 1, round(1e6 * ELAPSED_S[row]), *map(int, counts[:, row]), int(row in bad_rows))
        for row in range(ROWS)
    ]
    if kind == "ASCII":
        data = "".join(",".join(map(str, sample)) + "\r\n" for sample in samples).encode()
    else:
        code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[kind]
        data = b"".join(struct.pack(f"<II3{code}H", *sample) for sample in samples)
    return ("\r\n".join(lines) + "\r\n").encode(), data


def combined_comtrade(kind="ASCII"):
    configuration, data = comtrade(kind=kind)
    size = "" if kind == "ASCII" else f": {len(data)}"
    return b"".join(
        [
            b"--- file type: CFG ---\r\n" + configuration,
            b"--- file type: INF ---\r\n--- file type: HDR ---\r\nA test\r\n",
            f"--- file type: DAT {kind}{size} ---\r\n".encode() + data,
        ]
    )


def assert_is_the_measurement(recording, site="A", start_s=None, tolerance=1e-6):
    assert recording.step_s == 1 / RATE
    start_s = START.timestamp() if start_s is None else start_s
    np.testing.assert_allclose(recording.time_s, start_s + ELAPSED_S, rtol=0, atol=1e-6)
    columns = {name.lower(): values for name, values in recording.columns.items()}
    site = site.lower()
    np.testing.assert_allclose(columns[f"{site}.vmag"], VOLTS, rtol=0, atol=0.01)
    np.testing.assert_allclose(columns[f"{site}.vang"], ANGLE_RAD, rtol=0, atol=tolerance)
    np.testing.assert_allclose(columns[f"{site}.freq"], FREQUENCY_HZ, rtol=0, atol=tolerance)
