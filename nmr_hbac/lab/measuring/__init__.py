"""From a raw experiment or a table to relaxation times, NOEs, pulse calibrations, shifts and couplings."""
