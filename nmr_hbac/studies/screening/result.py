"""What a screen found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.structures.isotopologue import Isotopologue
from nmr_hbac.runtime.notebook import Summarized
from nmr_hbac.studies.screening.candidates import MEASURES, Candidate, Case, ranked
from nmr_hbac.studies.screening.labellings import Labelling
from nmr_hbac.studies.screening.variations import TUMBLING, Variation


@dataclass(frozen=True, eq=False, repr=False)
class Screen(Summarized):
    """The `candidates` of one structure, the highest gain first. Values are in SI units."""

    name: str
    temperature: float
    correlation_time: float
    candidates: tuple[Candidate, ...]
    molecules: Mapping[Case, Isotopologue]
    """Of the best candidates, with the roles that `predict` chose."""
    keep: int
    """How many places of each ranking the `variations` cover."""
    variations: Mapping[str, Variation]
    estimate_errors: Mapping[str, float]
    """By measure, the largest share by which an estimate missed its prediction."""
    repeats: int
    """How many labellings, each with its target, were left out because symmetry repeats them."""
    skipped: tuple[Labelling, ...]
    failed: Mapping[Case, str]
    reused: int
    """How many results were already in the folder."""
    warnings: tuple[str, ...]

    @property
    def best(self) -> Candidate:
        return self.candidates[0]

    @property
    def molecule(self) -> Molecule:
        """The best candidate, ready for `predict` or `design`."""
        return self.molecules[self.best.case].molecule

    def ranking(self, measure: str) -> list[Candidate]:
        """By another figure, such as "real_gain" or "gain_per_root_time"."""
        return ranked(self.candidates, measure)

    def rank(self, case: Case) -> int:
        """By gain, from 1."""
        return 1 + [one.case for one in self.candidates].index(case)

    def file(self, case: Case) -> str | None:
        """Where an output folder has this molecule, if it has."""
        return f"molecules/rank-{self.rank(case)}.toml" if case in self.molecules else None

    def describe(self, case: Case) -> str:
        return case.describe(field=any(one.case.field != case.field for one in self.candidates))

    def new_winner(self, change: str, measure: str) -> Candidate | None:
        """The candidate that takes the first place after this change, or None if the winner keeps it."""
        return self.variations[change].overtaker(measure, self.ranking(measure))

    def order_survives(self, change: str, measure: str) -> bool:
        """Whether none of the first `keep` candidates is overtaken."""
        ranking = self.ranking(measure)
        places = range(min(self.keep, len(ranking)))
        return not any(self.variations[change].overtaker(measure, ranking, place) for place in places)

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """A header, and one row for each candidate."""
        rows = []
        for rank, one in enumerate(self.candidates, 1):
            row: dict[str, Any] = {"rank": rank} | one.to_dict() | {"file": self.file(one.case)}
            row |= {"labels": ",".join(one.labels), "warnings": " ".join(one.warnings), "t1": one.t1[one.target]}
            row |= {"roles": ", ".join(f"{name} {role}" for name, role in one.roles.items())}
            rows.append(row | {name: row[name] and abs(row[name]["J"]) for name in ("weakest_link", "left_out")})
        return list(rows[0]), [list(row.values()) for row in rows]

    def to_dict(self) -> dict[str, Any]:
        def outcome(change: str, measure: str) -> dict[str, Any]:
            winner, new = self.ranking(measure)[0], self.new_winner(change, measure)
            return {
                "value": getattr(self.variations[change].candidates[winner.case], measure),
                "winner": self.rank((new or winner).case),
                "winner_survives": not new,
                "order_survives": self.order_survives(change, measure),
            }

        return {
            "name": self.name,
            "temperature": self.temperature,
            "correlation_time": self.correlation_time,
            "candidates": [one.to_dict() | {"file": self.file(one.case)} for one in self.candidates],
            "winners": {measure: self.rank(self.ranking(measure)[0].case) for measure in MEASURES},
            "survives_tumbling": all(c in self.variations and self.order_survives(c, "gain") for c in TUMBLING),
            "variations": {change: {name: outcome(change, name) for name in MEASURES} for change in self.variations},
            "estimate_errors": dict(self.estimate_errors),
            "repeats": self.repeats,
            "skipped": [{"spins": one.spins, "target": one.target, "reason": one.skipped} for one in self.skipped],
            "failed": [
                {"spins": labelling.spins, "target": labelling.target, "field": field, "concentration": concentration}
                | {"error": error}
                for (labelling, field, concentration), error in self.failed.items()
            ],
            "reused": self.reused,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        count = len(self.candidates)
        return f"{count} candidate{'s' * (count != 1)} of {self.name}. The best is {self.best!r}."
