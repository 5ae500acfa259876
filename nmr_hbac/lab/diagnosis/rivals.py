"""Whether another cause fits the data as well as the values that a user chose to fit."""

from collections.abc import Collection

from nmr_hbac.lab.conditions import Conditions
from nmr_hbac.lab.diagnosis.causes import likely_causes
from nmr_hbac.lab.diagnosis.evidence import Evidence
from nmr_hbac.lab.diagnosis.profiles import Survey
from nmr_hbac.lab.diagnosis.ranking import Explanation, rank
from nmr_hbac.lab.diagnosis.settings import DIAGNOSIS
from nmr_hbac.lab.signals import Sampling
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.physics.observation import is_microwave
from nmr_hbac.runtime.progress import ProgressCallback


def tries_every_cause(molecule: Molecule, sequence: Sequence) -> bool:
    """If not, a plain fit is only held against a flat loss and an unrelaxed reference."""
    largest = DIAGNOSIS.largest_unasked * (1 if sequence.pulses else 2)
    return molecule.dimension <= largest and not any(map(is_microwave, molecule.isotopes))


def rivals(
    molecule: Molecule,
    sequence: Sequence,
    evidence: Evidence,
    fitted: Conditions,
    free: Collection[str],
    progress: ProgressCallback,
) -> list[Explanation]:
    """The best first. A fit that does no better than the prediction blames nothing, and has none."""
    nominal = Conditions(molecule)
    signals, predicted = (evidence.predict(conditions, Sampling.WHOLE) for conditions in (fitted, nominal))
    scatter, threshold = evidence.scatter(signals), evidence.threshold(1 - DIAGNOSIS.confidence)
    if evidence.is_explained(signals) and (
        evidence.chi_squared(predicted, scatter) < evidence.chi_squared(signals, scatter) + threshold
    ):
        return []
    causes = [
        cause
        for cause in likely_causes(molecule, sequence, evidence)
        if cause.parameter.key not in free and (cause.is_flat or tries_every_cause(molecule, sequence))
    ]
    survey = Survey(evidence, nominal, causes, progress)
    if not survey.profiles:
        return []
    scatter = min(scatter, survey.scatter)
    limit = evidence.chi_squared(signals, scatter) + threshold
    return [
        one
        for one in rank(survey).explanations
        if one.cause and evidence.chi_squared(one.signals, scatter) <= limit and evidence.is_explained(one.signals)
    ]
