"""The day's 90 degree pulses, and the experiments that keep the probe's limits with them."""

import math

from .dialogs import Refusal, ask_numbers, confirm
from .limits import Calibration, exceeded_limits
from .templates import holders

# A 90 degree pulse whose field at one watt is this many times off the spectrometer file's is refused...
INCREDIBLE = 3.0
# ...and from this factor on it is queried, as is a longer pulse.
SURPRISING = 1.25
# Templates that differ by more than this factor are pointed out.
AGREEING = 1.02
# WALTZ-16 still decouples at this share of its planned field.
WEAKEST_DECOUPLING = 0.5


def efficiency_factor(one, other):
    """How many times the fields of two calibrations differ at the same power."""
    ratio = math.sqrt(one.power(1.0) / other.power(1.0))
    return max(ratio, 1 / ratio)


def stated_calibration(plan, isotope):
    return Calibration(plan["channels"][isotope]["p90"], plan["channels"][isotope]["p90_power"])


def known_calibrations(plan, templates, isotope):
    """Each that the templates hold, the likeliest first, with its source. If they hold none, the stated one."""
    found = []
    for template, channel in holders(templates, isotope):
        pulse = plan["p90_pulses"][channel - 1]
        own = Calibration(template.numbers["P %d" % pulse] * 1e-6, template.numbers["PLW %d" % channel])
        if own.p90 > 0 and own.watts > 0:
            found.append((own, "P%d of %s" % (pulse, template.label)))
    return found or [(stated_calibration(plan, isotope), "the spectrometer file, because no template has one")]


def playable_calibration(plan, isotope, own):
    """The operator's calibration as it will be played, if it can be right."""
    usual = stated_calibration(plan, isotope)
    difference = (
        "The 90 degree pulse on %s is %s, but the package was made for %s." % (isotope, own, usual),
        "Check it. If it is right, put it in the spectrometer file and export again.",
    )
    if efficiency_factor(own, usual) > INCREDIBLE:
        raise Refusal(*difference)
    if max(efficiency_factor(own, usual), own.p90 / usual.p90) > SURPRISING:
        confirm(*difference + ("Go on with it all the same?",))
    # Composite pulses hold for one field only, so there the power gives way and the length stays.
    return Calibration(usual.p90, own.power(0.25 / usual.p90)) if plan["channels"][isotope]["composite"] else own


def choose_calibrations(plan, templates, isotopes):
    """By isotope, the 90 degree pulse and its power as they will be played."""
    header, fields = ["Today's calibration, on this sample. Every power follows from it."], []
    for isotope in isotopes:
        known = known_calibrations(plan, templates, isotope)
        offered, source = known[0]
        fields.append(("%s 90 degree pulse in us (from %s)" % (isotope, source), offered.p90 * 1e6, 0.5, 1000))
        fields.append(("%s power of that pulse in W" % isotope, offered.watts, 1e-6, 1e4))
        if plan["channels"][isotope]["composite"]:
            kept = isotope, stated_calibration(plan, isotope).p90 * 1e6
            header.append("On %s, composite pulses need a 90 degree pulse of %g us, so its power will follow." % kept)
        others = [(own, source) for own, source in known if efficiency_factor(own, offered) > AGREEING]
        header += ["The templates differ on %s: %s is %s." % (isotope, source, own) for own, source in others]
    answers = ask_numbers("\n".join(header), fields)
    return {
        isotope: playable_calibration(plan, isotope, Calibration(p90 * 1e-6, watts))
        for isotope, p90, watts in zip(isotopes, answers[::2], answers[1::2])
    }


def weaker_decoupling(plan, today):
    """The share of the planned decoupling field that its planned power gives today."""
    share = math.sqrt(stated_calibration(plan, "1H").power(1.0) / today["1H"].power(1.0))
    return min(max(share, WEAKEST_DECOUPLING), 1.0)


def within_limits(plan, experiments, calibrations):
    """The experiments that keep the limits today, and the share of its planned field that their decoupling has.

    The decoupling gives way first. Then a test that passes a limit is left out, and any other experiment is refused.
    """
    today = {isotope: calibrations.get(isotope, stated_calibration(plan, isotope)) for isotope in plan["channels"]}
    share, excesses = 1.0, exceeded_limits(plan, experiments, today, 1.0)
    if any(excess.isotope == "1H" for excess in excesses) and any(entry["decoupling"] for entry in experiments):
        share = weaker_decoupling(plan, today)
        excesses = exceeded_limits(plan, experiments, today, share)
    tests, left_out = {entry["name"] for entry in experiments if entry["kind"] == "test"}, []
    while excesses:
        # The heat of a test may be what tips the next experiment over, so the tests go first.
        failing = [excess for excess in excesses if excess.experiment in tests]
        if not failing:
            problem = "With today's 90 degree pulses, the probe's limits would be passed."
            remedy = (
                "Check the 90 degree pulses. If they are right, put them in the spectrometer file and design again."
            )
            raise Refusal(*[problem] + [str(excess) for excess in excesses] + [remedy])
        names, left_out = {excess.experiment for excess in failing}, left_out + failing
        experiments = [entry for entry in experiments if entry["name"] not in names]
        excesses = exceeded_limits(plan, experiments, today, share)
    if left_out:
        problem = "With today's 90 degree pulses, these tests would pass the probe's limits, and are left out."
        remedy = "To have them, put today's pulses in the spectrometer file and export again. Go on without them?"
        confirm(*[problem] + [str(excess) for excess in left_out] + [remedy])
    return experiments, share
