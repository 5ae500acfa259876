"""A raw Bruker experiment: the folder that holds `acqus`, and `fid` or `ser`."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.bruker_lists import read_list
from nmr_hbac.formats.bruker_parameters import Parameters
from nmr_hbac.formats.inputs import note_input
from nmr_hbac.model.isotopes import isotope_name

MAX_DATA_BYTES = 128 * 2**20
_BLOCK_BYTES = 1024
_FEWEST_POINTS = 32
# Referencing moves 0 ppm by some hundred ppm at most. An SF further from BF1 was left by another experiment.
_FURTHEST_REFERENCE = 0.01


@dataclass(frozen=True, eq=False)
class Header:
    """What a folder says of its experiment, without the data. Frequencies are in Hz."""

    folder: Path
    parameters: Parameters
    """Those of `acqus`."""
    nucleus: str
    """NUC1, by our name for it if it is a known isotope. Empty if the file has none."""
    program: str
    scans: int
    gain: float
    spectral_width: float
    carrier_frequency: float
    zero_frequency: float
    """That of 0 ppm: SF in `procs`, or else BF1."""
    group_delay: float
    """The points by which the digital filter delays the signal."""
    warnings: tuple[str, ...]

    @property
    def carrier(self) -> float:
        """In Hz above 0 ppm."""
        return self.carrier_frequency - self.zero_frequency

    def ppm(self, offsets: np.ndarray) -> np.ndarray:
        """The shifts of lines that lie so many Hz above the carrier."""
        return (self.carrier + offsets) / self.zero_frequency * 1e6

    def list_path(self, kind: str) -> Path | None:
        """The experiment's copy of its "vdlist", "vclist" or "vplist". TopSpin 4 may keep it under `lists`."""
        name = Path(self.parameters.text(kind.upper())).name
        places = (self.folder / kind, self.folder / "lists" / kind[:2] / name)
        return next((path for path in places if os.path.isfile(path)), None)

    def read_list(self, kind: str) -> np.ndarray | None:
        """That list, in seconds or counts, or None if the folder has none. It may be longer than the data."""
        path = self.list_path(kind)
        return None if path is None else read_list(path, kind)


@dataclass(frozen=True, eq=False)
class Experiment(Header):
    """A header and its data."""

    fids: np.ndarray
    """Complex, rows × points, times 2^NC. Each is a sum over `scans` at `gain`, and starts `group_delay` late."""


def is_experiment(path: str | Path) -> bool:
    return os.path.isfile(Path(path) / "acqus")


def read_header(folder: str | Path) -> Header:
    """The parameters of a raw folder. It may also be named by its `acqus`, `fid` or `ser`."""
    folder = _experiment_folder(Path(folder))
    acqus = Parameters(folder / "acqus")
    base, offset = acqus.number("BF1"), acqus.number("O1") or 0.0
    carrier = 1e6 * _positive(acqus, "SFO1", base and base + offset / 1e6)
    zero = 1e6 * _positive(acqus, "BF1", (carrier - offset) / 1e6)
    width = _positive(acqus, "SW_h", (acqus.number("SW") or 0) * carrier / 1e6)
    warnings = []
    procs = folder / "pdata" / "1" / "procs"
    if os.path.isfile(procs) and (reference := Parameters(procs).number("SF")):
        if abs(reference * 1e6 / zero - 1) < _FURTHEST_REFERENCE:
            zero = reference * 1e6
        else:
            warnings.append(
                f"{procs}: SF is {reference:g} MHz, which cannot be 0 ppm of data recorded at {carrier / 1e6:g} MHz. "
                "Shifts are counted from BF1 instead."
            )
    nucleus = acqus.text("NUC1")
    with contextlib.suppress(InputError):
        nucleus = isotope_name(nucleus)
    scans, gain = round(_positive(acqus, "NS", 1)), acqus.number("RG") or 1.0
    for problem in warnings:
        warn(problem)
    program, delay = acqus.text("PULPROG"), _group_delay(acqus)
    return Header(folder, acqus, nucleus, program, scans or 1, abs(gain), width, carrier, zero, delay, tuple(warnings))


def read_experiment(folder: str | Path | Header) -> Experiment:
    """The parameters and the FIDs of a raw folder. Empty rows at the end are left out, with a warning."""
    header = folder if isinstance(folder, Header) else read_header(folder)
    path, fids = _read_fids(header)
    recorded = int(np.flatnonzero(fids.any(axis=1)).max(initial=-1)) + 1
    if not recorded:
        raise InputError(f"{path}: it holds only zeros, so nothing was recorded. Run the experiment, or copy it again.")
    warnings = header.warnings
    if recorded < len(fids):
        warnings += (
            f"{path}: only {recorded} of its {len(fids)} rows were recorded, and the rest hold zeros: the experiment "
            "was stopped, or was still running. They are left out.",
        )
        warn(warnings[-1])
    return Experiment(**{**vars(header), "warnings": warnings, "fids": fids[:recorded]})


def _experiment_folder(path: Path) -> Path:
    if os.path.isfile(path) and path.name in ("acqus", "fid", "ser"):
        path = path.parent
    if is_experiment(path):
        return path
    if not os.path.exists(path):
        raise InputError(f"{path}: there is no such folder. Check the path.")
    inside = sorted(child.parent.name for child in path.glob("*/acqus"))
    remedy = f"Name one of those inside it: {', '.join(inside[:12])}." if inside else "Name the numbered folder of one."
    raise InputError(f"{path}: there is no acqus here, so this is no raw Bruker experiment. {remedy}")


def _positive(parameters: Parameters, name: str, default: float | None = None) -> float:
    value = parameters.number(name)
    if value is None and default:
        value = default
    if value is None or not 0 < value < 1e12:
        state = "is missing" if value is None else f"is {value:g}, which no experiment has"
        raise InputError(f"{parameters.path}: {name} {state}. Copy the whole file again.")
    return value


def _group_delay(acqus: Parameters) -> float:
    from nmrglue.fileio.bruker import bruker_dsp_table

    stated, firmware, decimation = (acqus.number(name) for name in ("GRPDLY", "DSPFVS", "DECIM"))
    if stated and stated > 0:
        return stated
    if acqus.number("DIGMOD") == 0 or firmware not in bruker_dsp_table or decimation in (None, 1):
        return 0.0
    if decimation not in bruker_dsp_table[firmware]:
        raise InputError(
            f"{acqus.path}: it has no GRPDLY, and the delay of the filter DSPFVS {firmware:g}, DECIM {decimation:g} is "
            "not known. Add a line ##$GRPDLY= with the number of points before the signal starts."
        )
    return float(bruker_dsp_table[firmware][decimation])


def _read_fids(header: Header) -> tuple[Path, np.ndarray]:
    from nmrglue.fileio.bruker import complexify_data, get_data

    acqus = header.parameters
    path = next((path for path in (header.folder / "ser", header.folder / "fid") if os.path.isfile(path)), None)
    if path is None:
        raise InputError(
            f"{header.folder}: the data are missing: there is no ser and no fid, only parameters. Copy the whole "
            "experiment from the spectrometer."
        )
    if (mode := acqus.number("AQ_mod")) in (0, 2):
        raise InputError(f"{acqus.path}: AQ_mod is {mode:g} (qf or qseq), so the points are not complex. Use DQD.")
    if (kind := acqus.number("DTYPA") or 0) not in (0, 2):
        raise InputError(f"{acqus.path}: DTYPA is {kind:g}. Only 0 (integers) and 2 (64-bit floats) can be read.")
    if abs(exponent := acqus.number("NC") or 0) > 200:
        raise InputError(f"{acqus.path}: NC is {exponent:g}, which no experiment has. Copy the file again.")
    numbers, size = 2 * (int(_positive(acqus, "TD")) // 2), 8 if kind == 2 else 4
    if numbers // 2 < header.group_delay + _FEWEST_POINTS:
        raise InputError(f"{acqus.path}: TD is {numbers}, which leaves too few points for a spectrum. Record more.")
    rows, stride = _layout(path, numbers * size)
    note_input(path)
    try:
        with path.open("rb") as stream:
            stored = get_data(stream, big=acqus.number("BYTORDA") == 1, isfloat=kind == 2)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    except ValueError:
        raise InputError(f"{path}: it ends inside a number, so it is damaged. Copy it again.") from None
    step = stride // size
    if stored[rows * step :].any():
        raise InputError(
            f"{path}: it holds more data than the parameters announce ({rows} × TD = {numbers}). Copy the whole "
            "experiment again: its files do not belong together."
        )
    table = np.array([stored[row * step : row * step + numbers] for row in range(rows)], float)
    if not (np.abs(table) < 1e60).all():
        raise InputError(f"{path}: it holds numbers that no receiver gives. Check DTYPA and BYTORDA, or copy it again.")
    return path, complexify_data(table) * 2.0**exponent


def _layout(path: Path, row_bytes: int) -> tuple[int, int]:
    """The number of rows, and the bytes from one to the next. A console pads each row to whole blocks."""
    total, padded = path.stat().st_size, -(-row_bytes // _BLOCK_BYTES) * _BLOCK_BYTES
    if total > MAX_DATA_BYTES:
        raise InputError(
            f"{path}: larger than the limit of {MAX_DATA_BYTES / 2**20:g} MB. Record fewer rows or points."
        )
    if path.name == "fid":
        rows = 1
    elif os.path.isfile(path.with_name("acqu2s")):
        rows = max(1, round(_positive(Parameters(path.with_name("acqu2s")), "TD")))
    else:
        rows = max(1, total // row_bytes if total % padded and not total % row_bytes else -(-total // padded))
    if total == rows * row_bytes and (rows == 1 or total % padded):
        return rows, row_bytes
    if total < (rows - 1) * padded + row_bytes:
        raise InputError(
            f"{path}: this file is truncated: it has {total} bytes, but {rows} row{'s' * (rows > 1)} of TD points "
            f"need{'s' * (rows == 1)} {rows * padded}. Copy it again, once the experiment has finished."
        )
    return rows, padded
