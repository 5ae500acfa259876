"""Write raw Bruker folders from lines, with none of the product's code."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

MEGAHERTZ = {"1H": 500.13, "13C": 500.13 * 0.25145020, "15N": 500.13 * 0.10136767, "19F": 500.13 * 0.94094011}


class Line(NamedTuple):
    shift: float
    """In ppm."""
    amplitudes: object
    """At time zero, for one scan at unit gain: a number, or one for each row. They may be complex."""
    width: float = 1.0
    """The full width at half height, in Hz."""


def multiplet(shift, amplitudes, couplings, width=1.0, megahertz=500.13):
    """The lines of a first-order multiplet, each of whose couplings (Hz) is to one spin 1/2."""
    places = [shift]
    for coupling in couplings:
        places = [place + side * coupling / 2 / megahertz for place in places for side in (-1, 1)]
    return [Line(place, np.asarray(amplitudes) / len(places), width) for place in places]


def write_folder(folder, lines, *, nucleus="1H", megahertz=None, carrier=None, width=4000.0, points=4096, **options):
    """A folder with these lines. `megahertz` is BF1, `carrier` is in ppm and `width` in Hz; see `write_fids`."""
    megahertz = megahertz or MEGAHERTZ[nucleus]
    lines = [Line(*line) for line in lines]
    carrier = round(np.mean([line.shift for line in lines]) + 0.1, 2) if carrier is None else carrier
    times = np.arange(points) / width
    fids = sum(
        np.outer(line.amplitudes, np.exp((2j * (line.shift - carrier) * megahertz - line.width) * np.pi * times))
        for line in lines
    )
    return write_fids(folder, fids, nucleus=nucleus, megahertz=megahertz, carrier=carrier, width=width, **options)


def write_fids(
    folder,
    fids,
    *,
    nucleus,
    carrier,
    width,
    megahertz=None,
    program="zg",
    scans=1,
    gain=1.0,
    scale=1e6,
    nc=None,
    phase=0.0,
    first_order=0.0,
    group_delay=67.98,
    noise=0.0,
    seed=0,
    big_endian=False,
    floats=False,
    reference=None,
    lists=None,
    parameters=None,
):
    """A folder with these FIDs (rows × points, from time zero, for one scan at unit gain).

    `phase` is the receiver's, and `first_order` its change across the spectrum, in degrees. `noise` is the standard
    deviation of each real number in one scan, in the FIDs' units. The file holds the sum over scans, times `gain` and
    `scale`, over 2^`nc`; by default `nc` fills the integers. `reference` is SF in MHz, for a `procs`. `lists` gives the
    entries of files such as "vdlist". `parameters` adds to acqus by TopSpin's names ("D 1"); None removes one.
    """
    folder, fids, megahertz = Path(folder), np.atleast_2d(fids).astype(complex), megahertz or MEGAHERTZ[nucleus]
    rows, points = fids.shape
    # A band-limited step has half its height at time zero.
    fids[:, 0] /= 2
    frequencies = np.fft.fftfreq(4 * points)
    turn = np.exp(1j * np.radians(phase + (first_order - 360 * group_delay) * frequencies))
    delayed = np.fft.ifft(np.fft.fft(fids, 4 * points) * turn)[:, :points]
    random = np.random.default_rng(seed).normal(size=(rows, 2 * points))
    numbers = (np.ascontiguousarray(delayed).view(float) * scans + random * noise * scans**0.5) * gain * scale
    if nc is None:
        nc = 0 if floats else int(np.ceil(np.log2(np.abs(numbers).max() or 1))) - 29
    numbers = numbers / 2.0**nc
    assert floats or np.abs(numbers).max() < 2**31, "the integers overflow: raise nc"
    stored = (numbers if floats else numbers.round()).astype((">" if big_endian else "<") + ("f8" if floats else "i4"))
    folder.mkdir(parents=True, exist_ok=True)
    padding = bytes(-stored[0].nbytes % 1024)
    (folder / ("ser" if rows > 1 else "fid")).write_bytes(b"".join(row.tobytes() + padding for row in stored))
    acqus = {
        **{"AQ_mod": 3, "BYTORDA": int(big_endian), "DTYPA": 2 * floats, "NC": nc, "TD": 2 * points},
        **{"BF1": megahertz, "O1": carrier * megahertz, "SFO1": megahertz * (1 + carrier * 1e-6), "SW_h": width},
        **{"DECIM": 16, "DSPFVS": 20, "GRPDLY": group_delay, "NS": scans, "RG": gain},
        **{"NUC1": nucleus, "PULPROG": program, "PARMODE": int(rows > 1), "SW": width / megahertz},
    }
    write_parameters(folder / "acqus", acqus | (parameters or {}))
    if rows > 1:
        write_parameters(folder / "acqu2s", {"TD": rows})
    if reference:
        write_parameters(folder / "pdata" / "1" / "procs", {"SF": reference})
    for name, entries in (lists or {}).items():
        (folder / name).write_text("".join(f"{entry}\n" for entry in entries))
    return folder


def write_parameters(path, values):
    def written(value):
        return f"<{value}>" if isinstance(value, str) else f"{value:.15g}"

    records = {}
    for name, value in values.items():
        if value is not None and (entry := re.fullmatch(r"(\w+) (\d+)", name)):
            records.setdefault(entry[1], ["" if isinstance(value, str) else 0] * 64)[int(entry[2])] = value
        elif value is not None:
            records[name] = value
    text = "##TITLE= Parameter file\n##JCAMPDX= 5.0\n"
    for name, value in sorted(records.items()):
        many = isinstance(value, list)
        text += f"##${name}= " + (
            f"(0..{len(value) - 1})\n" + " ".join(map(written, value)) if many else written(value)
        )
        text += "\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text + "##END=\n")
