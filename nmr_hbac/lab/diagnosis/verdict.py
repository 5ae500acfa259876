"""A whole diagnosis: the ranked causes, what follows from them, and the corrected files."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from nmr_hbac.lab.conditions import Conditions
from nmr_hbac.lab.diagnosis.causes import likely_causes
from nmr_hbac.lab.diagnosis.evidence import Evidence
from nmr_hbac.lab.diagnosis.follow_up import FollowUp, Unrun, best_follow_up
from nmr_hbac.lab.diagnosis.pairs import Pair, better_pair
from nmr_hbac.lab.diagnosis.profiles import Survey
from nmr_hbac.lab.diagnosis.ranking import Explanation, Ranking, rank
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import TIME
from nmr_hbac.runtime.progress import ProgressCallback

_NAMED = 4
"""A sentence names so many causes, and counts the rest."""


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Every likely cause, fitted alone to all the data."""

    ranking: Ranking
    follow_up: FollowUp | None
    pair: Pair | None
    """Two causes that together fit clearly better than any one."""

    @property
    def causes(self) -> list[Explanation]:
        """The best first."""
        return self.ranking.explanations

    @property
    def is_supported(self) -> bool:
        """Whether there is a fault, and the best cause accounts for it."""
        return bool(self.ranking.best.cause and self.ranking.explained and not self.pair)

    @property
    def is_settled(self) -> bool:
        """Whether that cause is also the only one, at one value within its range."""
        best = self.ranking.best
        return self.is_supported and not (best.inseparable or best.at_edge)

    @property
    def headline(self) -> str:
        best, count = self.ranking.best, len(self.ranking.contenders)
        if self.pair or not self.ranking.explained:
            return "No single cause explains the data"
        if not best.cause:
            return "The data agree with the prediction" + ", but have the opposite sign" * best.inverted
        return f"The data cannot tell {count} causes apart" if count > 1 else f"The cause is {best.cause.meaning}"

    @property
    def sentences(self) -> list[str]:
        """What was found, and what to do next."""
        best, contenders = self.ranking.best, self.ranking.contenders
        if self.pair:
            fits = "explain them" if self.pair.explained else "come nearer, but still miss them"
            return [f"Together, {self.pair} {fits}. Other pairs may do as well: measure both before you change either."]
        if not self.ranking.explained:
            return ["Even the nearest cause misses them. Check that they are of this sequence, and run the tests."]
        if not best.cause and best.inverted:
            return ["A receiver phase may be reversed, or a phase sense. Record a thermal row in the same data set."]
        if not best.cause:
            return ["No fault shows. One that moves the signals by less than their errors cannot be excluded."]
        if len(contenders) == 1:
            edge = " Its true value may lie further out: measure it." * best.at_edge
            return [f"{best.key} = {best.shown()} fits, and no other single cause does.{edge}", best.cause.remedy]
        sentences = [f"Each of these fits: {listed(contenders)}."]
        if follow_up := self.follow_up:
            time = TIME.format(follow_up.seconds, 2) if follow_up.seconds < 90 else f"{follow_up.seconds / 60:.0f} min"
            scope = "narrow them down" if follow_up.left_open else "tell them apart"
            sentences.append(f"To {scope}, record {follow_up.experiment} (about {time}).")
        return sentences

    def molecule(self, source: str) -> Molecule:
        """With the best cause's value, if the data support it. One that is not settled is recorded as assumed."""
        best, nominal = self.ranking.best, self.ranking.survey.nominal.molecule
        if not self.is_supported or best.conditions.molecule is nominal:
            return nominal
        doubt = "" if self.is_settled and not best.other_places else "a diagnosis that does not settle"
        return with_source(best.conditions.molecule, f"{best.key} = {best.shown()}", source, doubt)

    def spectrometer(self, given: Spectrometer) -> Spectrometer:
        """With a phase sense reversed, if that is the settled cause. No power is ever changed."""
        kind, _, isotope = self.ranking.best.key.partition(".")
        if not self.is_settled or kind != "phase_sense":
            return given
        channel = given.channel(isotope)
        reversed_ = channel.model_copy(update={"phase_sense": -channel.phase_sense})
        return given.model_copy(update={"channels": {**given.channels, isotope: reversed_}})

    def to_dict(self) -> dict[str, Any]:
        return {
            "verdict": " ".join([f"{self.headline}.", *self.sentences]),
            "explained": self.ranking.explained and not self.pair,
            "causes": [one.to_dict() for one in self.causes],
            "next_experiment": self.follow_up.to_dict() if self.follow_up else None,
            "together": self.pair.values if self.pair else None,
            "scatter": self.ranking.survey.scatter,
        }

    def __repr__(self) -> str:
        return " ".join([f"{self.headline}.", *self.sentences])


def diagnose(
    molecule: Molecule, sequence: Sequence, evidence: Evidence, unrun: Iterable[Unrun], progress: ProgressCallback
) -> Diagnosis:
    """`unrun` are the tests that could still be recorded."""
    ranking = rank(Survey(evidence, Conditions(molecule), likely_causes(molecule, sequence, evidence), progress))
    progress("trying pairs of causes", 0.9)
    pair = better_pair(ranking)
    is_open = ranking.best.cause and ranking.best.inseparable and ranking.explained and not pair
    return Diagnosis(ranking, best_follow_up(ranking.contenders, unrun) if is_open else None, pair)


def listed(explanations: list[Explanation]) -> str:
    more = len(explanations) - _NAMED
    return "; ".join(map(str, explanations[:_NAMED])) + f"; and {more} more" * (more > 0)


def with_source(molecule: Molecule, values: str, file: str, doubt: str = "") -> Molecule:
    """Values in doubt, as from "a fit that misses", are recorded as assumed, so that every later result quotes that."""
    if doubt:
        earlier = molecule.source.rstrip(". \n") + ". " if molecule.source.strip() else ""
        source = f"{earlier}Assumed, in place of any value named above, from {doubt} {file}: {values}."
    else:
        source = f"Fitted to {file}, in place of any value named below: {values}. {molecule.source}"
    return molecule.model_copy(update={"source": source.strip()})
