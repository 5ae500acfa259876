"""The tuning of compiled starts. A share is of the cycle's result. None of it enters a reported figure."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LayerSettings:
    """Which layers a circuit may use, and what each is expected to cost. The costs only rank circuits."""

    mixing: float = 0.03
    """Coupling is weak only if eigenstates have each spin's M to within this, which is up to J/Δν of about 0.35."""
    misplaced_line: float = 0.25
    """Nor may a line lie further from its first-order place than this share of the weakest link."""
    weakest_control: float = 0.5
    """A neighbour may control a spin if their coupling is this share of the weakest link that joins the register."""
    most_lines: int = 48
    """In the multiplet that a spin's controls make. The weakest controls are dropped to keep within it."""
    free_lines: int = 8
    """Of so many lines any set may be inverted. Of more, only neighbouring ones: others would take too long."""
    slowest: float = 1.5
    """In periods of the weakest link. A layer that takes longer loses to several quick ones."""
    periods_per_line: float = 0.15
    """Two lines are told apart in half a period of their gap. Each further line adds this, up to a whole period."""
    turns: tuple[float, float] = (2.0, 5.0)
    """Periods of the RF limit that robust turns add to the inversion of a whole multiplet, and to any other layer."""
    transverse_turns: float = 1.0
    """Of these, the layer's spin is transverse for so many."""
    error: float = 0.0003
    """Assumed: how often a polished layer fails, apart from relaxation."""


@dataclass(frozen=True)
class CircuitSettings:
    """The search for circuits."""

    longest: int = 16
    """Layers in a circuit."""
    length: float = 2.0
    """A circuit lasts about so many times what the couplings suggest for its gate."""
    trials: int = 40
    """Changes to a circuit between two solutions of the cycle, for each level of the register."""
    most_trials: int = 2500
    """With one state. More states get fewer."""
    temperatures: tuple[float, ...] = (0.003, 0.01, 0.03)
    """Searches take these in turn. Each accepts a change that loses about this share, and so leaves a local optimum."""
    chains: int = 6
    """Independent searches for a gate's circuit."""
    passes: int = 5
    """Solutions of the cycle in each chain."""
    least_score: float = 0.01
    """A chain that keeps less of the planned result aims at the planned cycle's states."""
    most_states: int = 4
    """Principal components of the states that enter a gate, of those above `minor` of the first."""
    minor: float = 0.01
    relaxing: float = 0.5
    """Assumed: the part of the relaxation along z during a gate that is a loss. The rest does what a wait would."""
    layer_cost: float = 0.0005
    """Each layer must add this share, since it lengthens every gradient."""


@dataclass(frozen=True)
class OneSpinSettings:
    """The pulse of one layer."""

    field_share: float = 0.85
    """Of the RF limit. Nearer to it, GRAPE's parameters would hardly move the pulse."""
    slices_per_turn: int = 6
    """Of the field's nutation."""
    spared: float = 0.45
    """A pulse is made to spare the spins within this many cycles a slice. It is too smooth to touch the others."""
    b1_share: float = 0.8
    """Lines are given this share of the spread of B1, to either side."""
    margin: int = 3
    """Silent slices at both ends of a circuit, where a shape's envelope rises and falls."""
    offsets: int = 8
    """For each line, of the spread that the other neighbours give it."""
    resolved: float = 0.3
    """Lines that are this share of the weakest link apart get at least `fewest_offsets` each."""
    fewest_offsets: int = 3
    echoes: tuple[int, ...] = (0, 1, 2)
    """How often the controls may be inverted in a layer, which refocuses the couplings to all other spins."""
    stretches: tuple[float, ...] = (1.0, 1.35, 1.9)
    """Lengths to try, as multiples of a layer's estimate."""
    turning_slices: int = 5
    """What a turn by 180° takes, with its smooth edges."""
    inversion_slices: tuple[int, ...] = (8, 10, 13, 17, 22, 29, 38, 50)
    """Lengths to try for the inversion of a whole multiplet. The first with less than `inversion_error` is taken."""
    inversion_error: float = 0.002
    starts: int = 2
    """For each length and number of echoes."""
    heats: tuple[tuple[int, int], ...] = ((25, 6), (40, 2), (120, 1))
    """The iterations of each heat, and the starts that go on after it."""


LAYERS, CIRCUITS, ONE_SPIN = LayerSettings(), CircuitSettings(), OneSpinSettings()
