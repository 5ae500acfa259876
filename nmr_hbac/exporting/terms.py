"""A molecule's own terms count as part of the sample. An export that they would make wrong is refused."""

import numpy as np

from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.recovery import slowest_time
from nmr_hbac.exporting.settings import READ_BACK, RECOVERY
from nmr_hbac.model.steps import Wait
from nmr_hbac.physics.assembly import spin_system

_REMEDY = "To export the pulses with predictions that leave the terms out, remove [terms] from molecule.toml."


def check_terms(job: Job) -> list[str]:
    """Refuse terms that fix a carrier, or that drive a resting sample from equilibrium. Others get a caution."""
    if not job.molecule.terms:
        return []
    if fixed := job.molecule.fixed_carriers:
        raise InputError(
            f"the molecule's own terms fix the carrier of {', '.join(fixed)}, as a field does that no console plays. "
            f"A package's sense tests move a carrier, and its phase cycles would turn the terms. {_REMEDY}"
        )
    bare = spin_system(job.molecule.with_values({"terms": None}), job.system.carriers)
    wait = Wait(RECOVERY.time_constants * slowest_time(job))
    own, plain = (s.density_matrix(FastEngine(s).run([wait])(s.start("thermal"))).full() for s in (job.system, bare))
    # Both are on the scale of `bare` here. The largest element of the change shows order that polarizes no spin.
    change = bare.scale * (own - plain)
    shares = np.abs(bare.polarizations(change)) / np.maximum(np.abs(bare.thermal_polarizations), 1e-3 / bare.scale)
    if not (moved := max(shares.max(), np.abs(change).max() * bare.size)) <= READ_BACK.tolerance:
        raise InputError(
            f"the molecule's own terms move the thermal state by {moved:.1%} during a recovery, so on a console "
            f"neither the reference nor the sequence would start from it, as the predictions assume. {_REMEDY}"
        )
    return [
        "The molecule has terms of its own. Every prediction includes them, but the console does not play them: the "
        "predictions hold only if the sample itself has those terms."
    ]
