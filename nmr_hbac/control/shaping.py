from nmr_hbac.control.parametrization import Parametrization as Shaping  # noqa: F401  # TRANSITIONAL
