"""What all results can do beyond their coefficients: be summarized, saved and copied."""

import copy
import pickle
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

from statsmodels.base.model import Model

from panelhet.exceptions import DataRemovedError
from panelhet.report import summary as summaries
from panelhet.report.tables.description import Description
from panelhet.results import files
from panelhet.results.coefficients import CoefficientResults
from panelhet.results.unavailable import ModelWithoutData

F = TypeVar("F")  # the kind of fit


def fact(name: str, doc: str) -> Any:
    return property(lambda results: getattr(results._description, name), doc=doc)


class ReportedResults(CoefficientResults, Generic[F]):
    """``data`` is a dataclass with ``coefficients``, ``description``, ``fit`` and ``model``."""

    def __init__(self, data: Any) -> None:
        super().__init__(data.coefficients)
        self._data = data
        self._description: Description = data.description

    def __repr__(self) -> str:
        about = self._description
        name = type(self).__name__
        return f"<{name}: {about.estimator}, {about.nobs:,} observations. See summary().>"

    @property
    def _fit(self) -> F:
        if self._data.fit is None:
            raise DataRemovedError
        return self._data.fit

    @property
    def model(self) -> Model:
        """The model that was fitted or, after `remove_data`, one that has only its names."""
        own = self._coefficients
        return self._data.model or ModelWithoutData(own.outcome, own.names)

    nobs = fact("nobs", "The number of observations used.")
    n_entities = fact("n_entities", "The number of entities used.")
    n_periods = fact("n_periods", "The number of periods used.")

    @property
    def rows_left_out(self) -> dict[str, int]:
        """The number of rows left out, by reason."""
        return dict(self._description.left_out)

    summary = summaries.summary
    summary2 = summaries.summary2

    def remove_data(self) -> None:
        """Forget the data. Coefficients, tests and summaries remain."""
        self._data = replace(self._data, fit=None, model=None)

    def save(self, fname: files.File, remove_data: bool = False) -> None:
        """Write the results to a file that `load` opens in this and every later release.

        Parameters
        ----------
        fname : path or binary file
            If writing to a path fails, a file that was there is left as it was.
        remove_data : bool
            Leave the data frame out of the file. These results keep it.
        """
        saved = type(self)(self._data)
        if remove_data:
            saved.remove_data()
        files.write(fname, pickle.dumps(saved, protocol=4))

    @classmethod
    def load(cls, fname: files.File) -> Self:
        """Open results that `save` wrote. The same as `panelhet.load`."""
        return files.read(fname)

    def __getstate__(self) -> Any:
        return self._data

    # Without these two, a copy would go through the saved format, which holds no functions.

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin
