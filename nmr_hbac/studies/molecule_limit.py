"""A molecule as a register of the theory, with its cooling limit and the other closed forms."""

import math

from nmr_hbac.errors import InputError
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.molecule import PURE_EXPONENT
from nmr_hbac.theory.limits import first_population
from nmr_hbac.theory.register import Register, Reset
from nmr_hbac.theory.survey import Answers, Questions, survey_register
from nmr_hbac.theory.temperature import thermal_exponent


def survey_molecule(source: str, questions: Questions) -> Answers:
    """The closed forms of the register that a molecule's roles make."""
    molecule = load_molecule(source)
    sites, resets = [site for site in molecule.sites if molecule.spins[site].role == "reset"], []
    for site, exponent in zip(sites, molecule.reset_exponents, strict=True):
        if exponent <= 0:
            raise InputError(f"{source}: spins.{site} is a reset with no polarization. Give it one, or another role.")
        gaps = molecule.spins[site].size - 1
        resets.append(Reset(exponent / gaps, gaps / 2))
    register = Register(molecule.scratch_dimension, tuple(resets))
    baths = [math.tanh(reset.x) for reset in resets]
    # A pumped reset has no Boltzmann populations, so p_max takes them from the molecule.
    ground = math.prod(molecule.reset_populations(site).max() for site in sites)
    known = {
        "molecule": molecule.name,
        "target": molecule.target,
        "bath": baths[0] if len(set(baths)) == 1 else baths,
        "temperature": molecule.temperature,
        "gain": register.limit / thermal if (thermal := molecule.thermal[molecule.target]) else None,
        "p_max": float(first_population(register.d, register.exponent) * ground),
        "d": register.d,
        "m": register.m,
    }
    gap_ratio = thermal_exponent(molecule.larmor(molecule.target), molecule.temperature) / resets[0].x
    answers = survey_register(register, known, questions, gap_ratio)
    if any(reset.x == PURE_EXPONENT for reset in resets):
        answers |= {"log_gap": -math.inf, "steady_temperature": 0.0}
    return answers
