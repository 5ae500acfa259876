"""The values that tune an export, each with its reason. Times are in seconds, and frequencies in Hz."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PulseSettings:
    """How hard pulses and saturation are made."""

    assumed_p90: float = 10e-6  # Typical of a liquid probe. The sheet says where it was assumed.
    excited: float = 0.99  # A read pulse that gives less of some line's signal becomes composite.
    least_excited: float = 0.5  # A read pulse that gives less of the target's signal is refused.
    least_b1_spread: float = 0.02  # No calibration is better, whatever the file says.
    band: float = 0.03  # Lines closer than this share of the field turn alike, so a band's two ends stand for all.
    ticks_in_90_degrees: int = 200  # A composite pulse's lengths are rounded to under half a degree.
    saturation_margin: float = 25  # Off resonance by Δ, cw at ν₁ leaves about (Δ/ν₁)² of a line.
    weakest_saturation: float = 100.0  # Covers the width of a line on the carrier.


@dataclass(frozen=True)
class ReadoutSettings:
    """The defaults of an acquisition."""

    decoupling: float = 2500.0  # The usual field of WALTZ-16: a 90° pulse of 100 µs.
    weakest_decoupling: float = 1000.0  # The default is lowered this far to keep a limit, and still decouples.
    echo_delay: float = 200e-9  # The shortest τ: longer than a typical dead time.
    echo_window: float = 40e-9  # About the width of the echo of hard pulses.
    most_transfers: int = 4  # Of each kind. Every candidate costs a simulation.
    other_nuclei: float = 0.3  # How much their share of an echo counts against the target's.
    weakest_echo: float = 0.02  # A target that changes the echo by less is lost in its noise.


@dataclass(frozen=True)
class LadderSettings:
    """The tests and controls that lead up to the experiment."""

    compresses: float = 1.15  # A swap hands a spin the polarization of one other. Only a compression adds up more.
    most_gates: int = 16  # More tests of single pulses would take too long to run.
    sense_slices: int = 64  # Enough for the two or three turns of phase in a sense test's pulse.
    most_saturation_pulses: int = 10_000  # Bounds the Overhauser control's length.
    shortest_gradient_period: float = 0.05  # Keeps the gradient coil's duty cycle near 2 %.


@dataclass(frozen=True)
class RecoverySettings:
    """The time between scans, and how far repeated scans are simulated."""

    time_constants: float = 5  # In a default recovery, which brings back 99.3 % of the signal.
    extensions: tuple[float, ...] = (1, 1.5, 2, 3, 5)  # Its multiples that are tried for the reference.
    relaxed: float = 0.01  # A relaxed reference's repeated scans are within this share of the first.
    settled: float = 1e-6  # A signal that swings for ever by less than this share has a limit.
    most_scans: int = 1_000_000  # Later scans are left out of the mean, whose table would fill the memory.
    coarser: float = 100  # A scan is itself an iteration over rounds, so scans are followed less exactly.
    largest_survey: int = 32  # Above so many levels, simulating other recoveries takes too long.
    rows: int = 32  # Of a build-up, simulated scan by scan...
    few_rows: int = 3  # ...or these, where a scan is costly to simulate.
    noticeable: float = 0.02  # Rows that differ by more from a relaxed sample's would mislead a fit.
    long_reference: float = 12 * 3600  # A reference that does not fit in one night gets a caution.


@dataclass(frozen=True)
class ReadBackSettings:
    """How closely the files must follow the sequence, in shares of a spin's polarization."""

    tolerance: float = 0.005  # For the target. It is below what an integral can resolve.
    room: float = 0.9  # Styles of hard pulses are tried before lengths and powers are rounded for the files.
    other_spins: float = 0.05  # Their lines are in the spectrum too, so a style that misses them is passed over...
    first_styles: int = 3  # ...but only among the first few styles.
    near: float = 0.1  # Trimming the waits cannot mend a larger miss.
    echo_shares: tuple[float, ...] = (0.75, 0.5, 0.25, 1.25, 1.5)  # The trims, with the likeliest first.


PULSES, READOUT, LADDER = PulseSettings(), ReadoutSettings(), LadderSettings()
RECOVERY, READ_BACK = RecoverySettings(), ReadBackSettings()
