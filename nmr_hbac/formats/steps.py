"""How each step is written in a sequence file: one table class for each."""

import dataclasses
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator, WrapValidator

from nmr_hbac.errors import InputError, suggest
from nmr_hbac.formats.shapes import read_shape
from nmr_hbac.model import steps
from nmr_hbac.model.cautions import fastest_frequency
from nmr_hbac.model.general_steps import KrausChannel, PartialSwap, Unitary
from nmr_hbac.model.isotopes import isotope_name
from nmr_hbac.model.matrices import Matrix, default_spins, named_sites, plain_array, read_array, read_operator
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import (
    Angle,
    Delay,
    Duration,
    IsotopeName,
    Position,
    PositiveFrequency,
    Table,
    Width,
    find_word,
    isotope_table,
    number,
    written_by,
)
from nmr_hbac.model.steps import MAX_PULSE_CYCLES, MAX_WAIT_CYCLES, Drive, Gate, Pulse, Step, Wait
from nmr_hbac.model.units import FREQUENCY, TIME, prefixed, printable, quoted
from nmr_hbac.model.waveform import MAX_SLICES, as_waveform

MAX_SEQUENCE_SLICES = 4 * MAX_SLICES


def _is_true(value: Any) -> bool:
    return str(value).lower() == "true"


def _read_true(value: Any) -> bool:
    if not _is_true(value):
        raise InputError(f"is {quoted(value)}, but can only be true. Write true, or remove the step.")
    return True


_True = Annotated[bool, PlainValidator(_read_true)]
_Order = tuple[Annotated[int, number(0, 1e9, whole=True), written_by(int)], ...]


class _Entry(Table):
    """The table of one kind of step. Its first key names the kind, and its keys are in the order of the step's fields.

    A step without fields has one key, which is true.
    """

    makes: ClassVar[type]

    def step(self, reader: "StepReader") -> Step:
        return self.makes(*(value for _, value in self) if dataclasses.fields(self.makes) else ())

    @classmethod
    def writes(cls, step: Step) -> bool:
        return type(step) is cls.makes

    @classmethod
    def table(cls, step: Any) -> dict[str, Any]:
        """The step as plain data."""
        values = dict(zip(cls.model_fields, list(vars(step).values()) or [True], strict=True))
        return cls.model_construct(**values).model_dump(mode="json", exclude_none=True, warnings=False)


class _Wait(_Entry):
    makes = steps.Wait
    wait: Delay


class _Crush(_Entry):
    makes = steps.Crush
    crush: _True


class _Rotate(_Entry):
    makes = steps.Rotate
    rotate: str
    angle: Angle
    phase: Angle = 0.0

    def step(self, reader: "StepReader") -> Step:
        return steps.Rotate(reader.channel(self.rotate), self.angle, self.phase)


class _Refresh(_Entry):
    makes = steps.Refresh
    refresh: Any

    def step(self, reader: "StepReader") -> Step:
        if str(self.refresh).lower() == "false":
            raise InputError("is false, but can only be true, or name spins. Write true, or remove the step.")
        return steps.Refresh(() if _is_true(self.refresh) else reader.listed(self.refresh))

    @classmethod
    def table(cls, step: Any) -> dict[str, Any]:
        return {"refresh": list(step.spins) or True}


class _Repolarize(_Entry):
    makes = steps.Repolarize
    repolarize: _True

    def step(self, reader: "StepReader") -> Step:
        if not any(spin.pump for spin in reader.molecule.spins.values()):
            raise InputError("needs a reset spin with a pump, and the molecule has none. Use a wait, or refresh.")
        return steps.Repolarize()


class _Saturate(_Entry):
    makes = steps.Saturate
    saturate: Any
    duration: Delay = 0.0

    def step(self, reader: "StepReader") -> Step:
        return steps.Saturate(reader.listed(self.saturate), self.duration)


class _Swap(_Entry):
    makes = steps.Swap
    swap: tuple[str, ...]

    def step(self, reader: "StepReader") -> Step:
        return steps.Swap(tuple(map(reader.molecule.resolve, self.swap)))


class _PartialSwap(_Entry):
    makes = PartialSwap
    partial_swap: tuple[str, ...]
    angle: Angle

    def step(self, reader: "StepReader") -> Step:
        step = PartialSwap(tuple(map(reader.molecule.resolve, self.partial_swap)), self.angle)
        reader.check_gate(step.whole)
        return step


class _Compress(_Entry):
    makes = steps.Compress
    compress: tuple[str, ...]

    def step(self, reader: "StepReader") -> Step:
        return steps.Compress(tuple(map(reader.molecule.resolve, self.compress)))


class _TwoSort(_Entry):
    makes = steps.TwoSort
    two_sort: _True


class _Permute(_Entry):
    makes = steps.Permute
    permute: _Order


class _PermuteEigenstates(_Entry):
    makes = steps.PermuteEigenstates
    permute_eigenstates: _Order
    pairs: tuple[tuple[str, ...], ...]

    def step(self, reader: "StepReader") -> Step:
        if reader.molecule.laboratory_isotopes:
            raise InputError("is not needed with a hyperfine coupling, where permute acts on eigenstates. Use permute.")
        pairs = tuple(tuple(map(reader.molecule.resolve, pair)) for pair in self.pairs)
        return steps.PermuteEigenstates(self.permute_eigenstates, pairs)


class _Sort(_Entry):
    makes = steps.Sort
    sort: Any

    def step(self, reader: "StepReader") -> Step:
        if find_word(self.sort, ["spectrum"]):
            return steps.SortSpectrum()
        if not (_is_true(self.sort) or find_word(self.sort, ["populations"])):
            raise InputError(f'is {quoted(self.sort)}, but can only be true or "spectrum". Correct it.')
        return steps.Sort()

    @classmethod
    def writes(cls, step: Step) -> bool:
        return isinstance(step, steps.Sort)

    @classmethod
    def table(cls, step: Any) -> dict[str, Any]:
        return {"sort": "spectrum" if isinstance(step, steps.SortSpectrum) else True}


class _Unitary(_Entry):
    makes = Unitary
    unitary: Any
    spins: Any = None

    def step(self, reader: "StepReader") -> Step:
        return Unitary(*reader.operators([self.unitary], self.spins))

    @classmethod
    def table(cls, step: Any) -> dict[str, Any]:
        return {"unitary": plain_array(step.operators[0].array), "spins": list(step.spins)}


class _Channel(_Entry):
    makes = KrausChannel
    channel: Any
    spins: Any = None

    def step(self, reader: "StepReader") -> Step:
        if not (isinstance(self.channel, list | tuple) or getattr(self.channel, "ndim", 0) == 3) or not len(
            self.channel
        ):
            raise InputError("must be a list of Kraus operators. Use brackets, or qutip.to_kraus for a superoperator.")
        return KrausChannel(*reader.operators(list(self.channel), self.spins))

    @classmethod
    def table(cls, step: Any) -> dict[str, Any]:
        return {"channel": [plain_array(own.array) for own in step.operators], "spins": list(step.spins)}


class _Shape(Table):
    file: str | None = None
    waveform: Any = None
    peak: Width
    carrier: Position | None = None
    frequency: PositiveFrequency | None = None
    block: Annotated[int, number(0, 1e6, whole=True)] | None = None

    def conflicts(self) -> Iterator[str]:
        if (self.file is None) == (self.waveform is None):
            yield 'needs a file, as in file = "shapes/swap_13C", or else a waveform. Give one of the two.'

    def drive(self, reader: "StepReader", isotope: str) -> Drive:
        hyperfine = reader.present(isotope) in reader.molecule.laboratory_isotopes
        if hyperfine and (self.frequency is None or self.carrier is not None):
            raise InputError(
                f"drives {isotope}, which has a hyperfine coupling. Give its absolute `frequency`, and no carrier."
            )
        if not hyperfine and self.frequency is not None:
            raise InputError(f"gives {isotope} a frequency, which is for ENDOR. Give its `carrier`, as a shift.")
        if self.file is not None:
            return Drive(reader.waveform(self.file, self.block), self.peak, self.carrier, self.frequency)
        with prefixed(f"has a waveform for {isotope} that"):
            values = read_array(self.waveform)
        with prefixed(f"for {isotope}:"):
            waveform = as_waveform(values)
        if (top := abs(waveform).max()) > 1 + 1e-9:
            raise InputError(f"has a waveform for {isotope} that reaches {top:.6g}. Give it as fractions of `peak`.")
        return Drive(waveform, self.peak, self.carrier, self.frequency)


class _Pulse(_Entry):
    makes = Pulse
    shapes: Annotated[dict[IsotopeName, _Shape], WrapValidator(isotope_table)]
    duration: Duration
    label: str | None = None

    def step(self, reader: "StepReader") -> Step:
        if not self.shapes:
            raise InputError("is empty. Name a shape for one channel or more.")
        if len(self.shapes) > 1 and any(shape.frequency for shape in self.shapes.values()):
            raise InputError("plays ENDOR RF together with another channel, which is not modelled. Play them in turn.")
        drives, problems = {}, []
        for isotope, shape in self.shapes.items():
            try:
                drives[isotope] = shape.drive(reader, isotope)
            except InputError as error:
                problems.append(str(error))
        if problems:
            raise InputError(*problems)
        isotope, shape = next(iter(self.shapes.items()))
        stem = Path((shape.file or "pulse").replace("\\", "/")).stem.removesuffix(f"_{isotope}")
        return Pulse(self.duration, drives, self.label or stem)

    @classmethod
    def table(cls, step: Any) -> dict[str, Any]:
        shapes = {}
        for isotope, drive in step.shapes.items():
            top = full_scale(drive)
            shapes[isotope] = {"waveform": plain_array(drive.waveform / top)} | drive_table(drive)
        return {"duration": TIME.format(step.duration), "label": step.name, "shapes": shapes}


def full_scale(drive: Drive) -> float:
    """What its waveform is divided by when it is written, so that no slice passes 1."""
    return max(1.0, float(abs(drive.waveform).max()))


def drive_table(drive: Drive) -> dict[str, Any]:
    """The keys of a shape but its slices."""
    table = {"peak": FREQUENCY.format(drive.peak * full_scale(drive))}
    table |= {} if drive.carrier is None else {"carrier": str(drive.carrier)}
    return table | ({} if drive.frequency is None else {"frequency": FREQUENCY.format(drive.frequency)})


_ENTRIES = {next(iter(entry.model_fields)): entry for entry in _Entry.__subclasses__()}
_SHARED_KEYS = ("duration", "angle", "phase", "spins")


class StepReader:
    """Turns tables into steps for one molecule. A table or a shape file that recurs is read once.

    Tables from a file in `folder` need their units. With no folder they come from Python, and may hold SI numbers.
    """

    def __init__(self, molecule: Molecule, folder: Path | None = None) -> None:
        self.molecule, self._folder, self._in_file = molecule, folder or Path(), folder is not None
        self._steps: dict[str, Step] = {}
        self._waveforms: dict[tuple[str, int | None], Any] = {}
        self._unusable: dict[tuple[str, int | None], str] = {}
        self._slices = 0
        self._fastest = fastest_frequency(molecule)

    def read(self, entry: Any, place: str) -> Step:
        if isinstance(entry, Step):
            entry.check(self.molecule)
            return entry
        # The repr of an array or a Qobj leaves digits out, so only its identity can stand for it.
        if (text := json.dumps(entry, default=id, skipkeys=True)) not in self._steps:
            self._steps[text] = self._read(entry, place)
        return self._steps[text]

    def _read(self, entry: Any, place: str) -> Step:
        if not isinstance(entry, dict) or not entry:
            raise InputError(f'{place} must be a step, as in {{ wait = "5 s" }}, not {quoted(entry)}. Correct it.')
        if misplaced := [key for key in entry if find_word(key, ("rounds", "start", "name", "before", "after"))]:
            raise InputError(
                f"{place}.{printable(misplaced[0])} belongs at the top of the file. Move it above the first [[table]]."
            )
        entry = _unquoted_channels(entry)
        kinds = list(dict.fromkeys(filter(None, (find_word(key, _ENTRIES) for key in entry))))
        if not kinds:
            key = next((key for key in entry if not find_word(key, _SHARED_KEYS)), None)
            if key is None:
                raise InputError(f"{place} does not say what to do. Add shapes to a duration, or rotate to an angle.")
            raise InputError(f"{place} has {quoted(key)}, which is not a step. {suggest(printable(key), _ENTRIES)}")
        if len(kinds) > 1:
            raise InputError(f"{place} holds both {' and '.join(kinds)}. Give each its own step.")
        kind = _ENTRIES[kinds[0]]
        table = (kind.from_file if self._in_file else kind.from_dict)(entry, place=place)
        with prefixed(f"{place}.{kinds[0]}"):
            step = table.step(self)
            if isinstance(step, Gate):
                self.check_gate(step)
            self._check_length(step)
        return step

    def check_gate(self, gate: Gate) -> None:
        if self.molecule.dimension <= 2**16:
            gate.permutation(self.molecule)

    def _check_length(self, step: Step) -> None:
        molecule, fastest, most = self.molecule, self._fastest, MAX_WAIT_CYCLES
        if isinstance(step, Wait) and molecule.laboratory_isotopes and not molecule.terms:
            # Such a wait is solved between eigenstates, where only relaxation costs digits.
            fastest = max(1 / min(spin.t1, spin.t2) for spin in molecule.spins.values())
        if isinstance(step, Pulse):
            most = most if step.frequency else MAX_PULSE_CYCLES
            for isotope, drive in step.shapes.items():
                centre = molecule.mean_shift(isotope)
                offset = drive.carrier.hertz(molecule.reference(isotope)) - centre if drive.carrier else 0.0
                fastest = max(fastest, drive.peak, abs(offset), drive.frequency or 0.0)
        if (cycles := fastest * step.time(molecule)) > most:
            raise InputError(
                f"lasts {TIME.format(step.time(molecule), 4)}, or {cycles:.2g} cycles of the fastest frequency "
                f"({FREQUENCY.format(fastest, 3)}), past the limit of {most:.0e}. Check the units, or shorten it."
            )

    def spins(self, word: str) -> list[str]:
        """The spins that a name, a role word or an isotope stands for."""
        molecule = self.molecule
        if name := find_word(word, molecule.spins):
            return [name]
        if holders := molecule.with_role(word.lower()):
            return holders
        try:
            isotope = isotope_name(word)
        except InputError:
            remedy = suggest(printable(word), [*molecule.spins, *molecule.isotopes])
            raise InputError(f"names {quoted(word)}, which is no spin or isotope. {remedy}") from None
        return self.molecule.with_isotope(self.present(isotope))

    def listed(self, words: Any) -> tuple[str, ...]:
        """The spins that a word stands for, or a list of words."""
        words = words if isinstance(words, list | tuple) and words else [words]
        return tuple(dict.fromkeys(name for word in words for name in self.spins(str(word))))

    def in_order(self, words: Any) -> tuple[str, ...]:
        """The spins of a matrix: one name or role, or a list of them."""
        words = words if isinstance(words, Iterable) and not isinstance(words, str) else [words]
        return tuple(self.molecule.resolve(str(word)) for word in words)

    def operators(self, values: list[Any], words: Any) -> tuple[tuple[Matrix, ...], tuple[str, ...]]:
        """Matrices on the spins that these words name, and those spins."""
        names = default_spins(self.molecule, values[0]) if words is None else self.in_order(words)
        dims = [self.molecule.dims[site] for site in named_sites(self.molecule, names)]
        try:
            return tuple(Matrix(read_operator(value, dims, names)) for value in values), names
        except InputError as error:
            raise InputError(f"{error}{' Or name the spins that it acts on.' * (words is None)}") from None

    def present(self, isotope: str) -> str:
        if isotope not in (isotopes := self.molecule.isotopes):
            raise InputError(f"names {isotope}, which the molecule lacks. Choose from {', '.join(isotopes)}.")
        return isotope

    def channel(self, word: str) -> str:
        """The isotope of a hard pulse. A name or a role stands for it only if no other spin would turn too."""
        names = self.molecule.with_isotope(word) or self.spins(word)
        isotopes = {self.molecule.spins[name].isotope for name in names}
        if len(isotopes) > 1:
            raise InputError(f"names {quoted(word)}, which stands for several isotopes. Name one.")
        isotope = isotopes.pop()
        if others := [name for name in self.molecule.with_isotope(isotope) if name not in names]:
            raise InputError(
                f"names {quoted(word)}, but a hard pulse also turns {', '.join(others)}. "
                f'Write "{isotope}" for all of them, or use a shaped pulse.'
            )
        return isotope

    def waveform(self, file: str, block: int | None) -> Any:
        key = file, block
        if key not in self._waveforms and key not in self._unusable and self._slices <= MAX_SEQUENCE_SLICES:
            try:
                self._waveforms[key] = read_shape(self._folder / file.replace("\\", "/"), block=block).waveform
                self._slices += len(self._waveforms[key])
            except InputError as error:
                self._unusable[key] = f"names a shape file that cannot be used: {printable(error, 2000)}"
        if self._slices > MAX_SEQUENCE_SLICES:
            raise InputError(f"brings the sequence past the limit of {MAX_SEQUENCE_SLICES} slices. Use fewer.")
        if key in self._unusable:
            raise InputError(self._unusable[key])
        return self._waveforms[key]


def _unquoted_channels(entry: dict[str, Any]) -> dict[str, Any]:
    """The entry with a key "shapes.13C" in quotes, which TOML takes for one word, read as shapes.13C."""
    dotted = [key for key in entry if key.lower().startswith("shapes.")]
    if not dotted or find_word("shapes", entry):
        return entry
    rest = {key: value for key, value in entry.items() if key not in dotted}
    return rest | {"shapes": {key.partition(".")[2]: entry[key] for key in dotted}}


def step_entry(step: Step) -> dict[str, Any]:
    """The table for a step, with all its numbers in it."""
    return next(entry for entry in _ENTRIES.values() if entry.writes(step)).table(step)
