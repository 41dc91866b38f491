"""A result as text, or in a notebook as HTML: a table with some lines before and after it."""

import html
from collections.abc import Sequence

import pandas as pd

_FORMATS = {"mcse": "{:.2g}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
_NO_MATHEMATICS = '<div class="tex2jax_ignore mathjax_ignore">'
"""A notebook would otherwise typeset what lies between the dollar signs of two names."""


def _formats(table: pd.DataFrame) -> dict:
    return {name: _FORMATS.get(name, "{:.4g}").format for name in table.columns}


class Displayed:
    """A result that gives `_display`."""

    def _display(self) -> tuple[Sequence[str], pd.DataFrame, Sequence[str], Sequence[str]]:
        """Return the heading's lines, the table, the notes and the warnings."""
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, table, notes, warnings = self._display()
        rows = table.to_string(formatters=_formats(table), na_rep="-", index_names=False)
        parts = ["\n".join(heading), "" if table.empty else rows, "\n".join(notes)]
        return "\n\n".join(filter(None, [*parts, *(f"Warning: {text}" for text in warnings)]))

    def _repr_html_(self) -> str:
        heading, table, notes, warnings = self._display()
        rows = table.to_html(formatters=_formats(table), na_rep="-", index_names=False)
        before, after = (f"<p>{'<br>'.join(map(html.escape, x))}</p>" for x in (heading, notes))
        alerts = (f"<p><strong>Warning:</strong> {html.escape(text)}</p>" for text in warnings)
        parts = before, "" if table.empty else rows, after, *alerts
        return "".join([_NO_MATHEMATICS, *parts, "</div>"])
