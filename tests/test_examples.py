"""Every public name has an example in its docstring, and the examples give what they show."""

import doctest
import inspect

import numpy as np
import pytest

import nmr_hbac as hbac

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

PUBLIC = [(module, name) for module in (hbac, hbac.theory) for name in module.__all__]


def examples(public):
    """Those of its docstring. A class has those of its methods too, inherited ones included."""
    owners = (
        [base for base in inspect.getmro(public) if "nmr_hbac" in base.__module__] if inspect.isclass(public) else []
    )
    finder = doctest.DocTestFinder()
    found = (test for owner in owners or [public] for test in finder.find(owner, globs={"hbac": hbac, "np": np}))
    return [test for test in found if test.examples]


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_a_public_name_has_examples_that_hold(module, name, tmp_path_factory, monkeypatch):
    public = getattr(module, name)
    assert ">>>" in public.__doc__
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    for test in examples(public):
        monkeypatch.chdir(tmp_path_factory.mktemp("example"))
        runner.run(test, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)
