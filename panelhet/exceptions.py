"""The errors and warnings that the package raises, and how their messages count and list."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

from patsy import PatsyError
from statsmodels.tools.sm_exceptions import ValueWarning

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class PanelDataError(ValueError):
    """The data, or an option, does not suit the model. The message names cause and remedy."""

    __module__ = "panelhet"


class OptionError(PanelDataError, TypeError):
    """An option is misspelt or has a value that no data could make valid."""


class OutOfMemoryError(PanelDataError, MemoryError):
    """The work needs more memory than there is. The message says what to lower."""


class UnavailableError(PanelDataError, AttributeError):
    """Also an AttributeError, so that other packages' ``hasattr`` checks get an answer."""


class DataRemovedError(UnavailableError):
    """Results without their data were asked for something that needs it."""

    def __str__(self) -> str:
        return "The data were removed from these results. Fit the model again."


@contextmanager
def explained(problem: str) -> Iterator[None]:
    """Turn what numpy, pandas, patsy or a formula's own code raises into a PanelDataError."""
    try:
        yield
    except (PanelDataError, MemoryError):
        raise
    except RecursionError:
        raise PanelDataError(
            f"{problem}: it is too long or too deeply nested. Make the column beforehand."
        ) from None
    except Exception as error:
        cause = error.message if isinstance(error, PatsyError) else str(error)
        raise PanelDataError(f"{problem}: {cause or type(error).__name__}") from error


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def brief(text: str) -> str:
    """Shorten a formula or a term for a message."""
    return text if len(text) <= 200 else f"{text[:120]} ... {text[-60:]}"


def count_of(count: float, unit: str, plural: str | None = None) -> str:
    """Return "1 row", "2,000 rows" or, without a unit, the bare number."""
    number = f"{int(count):,}" if count == int(count) else f"{count:.3g}"
    return f"{number} {unit if count == 1 else plural or unit + 's'}" if unit else number


def show_some(values: Iterable[object], limit: int = 5) -> str:
    """List the first few values for a message, with text quoted."""
    first = list(islice(values, limit + 1))
    shown = ", ".join(_show(value) for value in first[:limit])
    return shown + (", ..." if len(first) > limit else "")


def _show(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_show, value))})"
    return repr(str(value)) if isinstance(value, str) else str(value)
