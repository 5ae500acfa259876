"""The view that a notebook shows of a result."""


class Summarized:
    """A notebook shows it as short tables. They are made in `report`, which is imported only then."""

    def _repr_html_(self) -> str:
        from nmr_hbac.report.notebook import notebook_view

        return notebook_view(self)
