"""A recipe for random panels."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.random import Generator

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError
from panelhet.limits import check_size
from panelhet.options import check_choice, check_count, check_names, check_number
from panelhet.simulation import catalog


@dataclass(frozen=True)
class Design:
    """Random panels with x = g(α, γ) + u and y = β x + h(α, γ) + e.

    Parameters
    ----------
    h : callable
        The heterogeneity in the outcome. It gets α with shape (N, 1) and γ with shape (1, T),
        and returns an array that broadcasts to (N, T). If α and γ are vectors, their
        components are on a third axis.
    g : callable, optional
        The heterogeneity in the regressors. The default is ``h``.
    n_entities, n_periods : int
    n_regressors : int
        The regressors ``x``, ``x2``, ``x3``, ... share g and β, and each has its own u.
    beta : float
    alpha, gamma : callable
        ``(rng, n)`` gives n values, or n rows. The default is uniform on (0, 1).
    noise : callable
        ``(rng, (N, T))`` gives e, and each u. The default is standard normal.
    error_scale : callable, optional
        Maps the first regressor's u to an array that multiplies e.
    lag : float, optional
        The coefficient of the outcome's previous value, which becomes the column ``y_lag``.
    burn_in : int
        With a lag, the outcome starts from zero this many periods before the sample.
        ``gamma`` and ``noise`` are asked for those periods too.
    missing : float
        The expected share of cells that have no row.
    missing_pattern : {"random", "entry-exit"}
        Cells go missing independently, or each entity is seen for one unbroken spell: a third
        enter late, a third exit early and a third do both.

    Examples
    --------
    >>> design = Design(lambda alpha, gamma: np.maximum(alpha, gamma), n_periods=20)
    >>> design.draw(0).shape
    (2000, 4)
    """

    h: Callable[[Array, Array], Array]
    g: Callable[[Array, Array], Array] | None = None
    _: KW_ONLY
    n_entities: int = 100
    n_periods: int = 100
    n_regressors: int = 1
    beta: float = 1.0
    alpha: Callable[[Generator, int], Array] = catalog.uniform
    gamma: Callable[[Generator, int], Array] = catalog.uniform
    noise: Callable[[Generator, tuple[int, int]], Array] = catalog.normal
    error_scale: Callable[[Array], Array] | None = None
    lag: float | None = None
    burn_in: int = 30
    missing: float = 0.0
    missing_pattern: str = "random"

    def __post_init__(self) -> None:
        for name in ("h", "g", "alpha", "gamma", "noise", "error_scale"):
            value = getattr(self, name)
            if not callable(value) and not (value is None and name in ("g", "error_scale")):
                raise OptionError(
                    f"{name} must be a function, not {value!r}. "
                    "For a design by name, use Design.named."
                )
        n_entities = check_count("n_entities", self.n_entities, 1)
        n_periods = check_count("n_periods", self.n_periods, 1)
        n_regressors = check_count("n_regressors", self.n_regressors, 1 if self.lag is None else 0)
        burn_in = check_count("burn_in", self.burn_in, 0)
        check_size(
            "numbers in a simulated panel",
            n_entities * (n_periods + burn_in * (self.lag is not None)) * (n_regressors + 1),
            "Lower n_entities, n_periods, n_regressors or burn_in.",
        )
        check_choice("missing_pattern", self.missing_pattern, ["random", "entry-exit"])
        check_number("beta", self.beta)
        if self.lag is not None:
            check_number("lag", self.lag)
        if not 0 <= check_number("missing", self.missing) < 1:
            raise OptionError(f"missing is a share, at least 0 and below 1, not {self.missing}.")

    @classmethod
    def named(cls, name: str, **changes: Any) -> Self:
        """Return a design that the manual lists, with any parameters changed.

        Parameters
        ----------
        name : {"uniform", "normal", "factors", "ces", "plane", "weak", "serial", "hetero"}
        **changes
            Parameters of `Design`, such as ``n_entities`` or ``missing``.
        """
        check_choice("name", name, catalog.NAMED_DESIGNS)
        check_names("Design", changes, [field.name for field in fields(cls)])
        return cls(**catalog.NAMED_DESIGNS[name] | changes)

    @property
    def params(self) -> dict[str, float]:
        """The true coefficients, by column."""
        names = [f"x{k + 1}" if k else "x" for k in range(self.n_regressors)]
        return dict.fromkeys(names, self.beta) | ({} if self.lag is None else {"y_lag": self.lag})

    def draw(self, rng: Generator | int) -> pd.DataFrame:
        """Draw one panel.

        Parameters
        ----------
        rng : numpy.random.Generator or int
            A generator, or a seed for one.

        Returns
        -------
        DataFrame
            A row an observed cell, with the columns ``entity`` and ``time`` (both counted from
            0), ``y``, and those of `params`.
        """
        rng = np.random.default_rng(rng)
        entity, time = np.indices((self.n_entities, self.n_periods))
        grids = {"entity": entity, "time": time} | self._draw_variables(rng)
        # Drawn last, so that the cells left are those of the complete panel from the same seed.
        observed = self._draw_observed(rng)
        return pd.DataFrame({name: grid[observed] for name, grid in grids.items()}, copy=False)

    def _draw_variables(self, rng: Generator) -> dict[str, Array]:
        shape = self.n_entities, self.n_periods + (0 if self.lag is None else self.burn_in)
        alpha = _as_types("alpha", self.alpha(rng, shape[0]), shape[0])[:, None]
        gamma = _as_types("gamma", self.gamma(rng, shape[1]), shape[1])[None]
        h = _heterogeneity("h", self.h, alpha, gamma)
        g = h if self.g is None else _heterogeneity("g", self.g, alpha, gamma)
        e, *u = (_as_noise(self.noise(rng, shape), shape) for _ in range(self.n_regressors + 1))
        if self.error_scale is not None and u:
            e = e * _as_grid("error_scale", self.error_scale(u[0]), shape)

        regressors = [g + own for own in u]
        y = self.beta * sum(regressors) + h + e
        if self.lag is not None:
            previous = np.zeros(shape)
            for period in range(1, shape[1]):
                previous[:, period] = y[:, period - 1]
                y[:, period] += self.lag * previous[:, period]
            regressors.append(previous)
        grids = zip(["y", *self.params], [y, *regressors], strict=True)
        return {name: grid[:, -self.n_periods :] for name, grid in grids}

    def _draw_observed(self, rng: Generator) -> Array:
        if self.missing_pattern == "random" or not self.missing:
            return rng.random((self.n_entities, self.n_periods)) >= self.missing
        # The share that an entity loses has mean `missing`, whatever that is.
        share = rng.beta(1, 1 / self.missing - 1, (self.n_entities, 1))
        lost = rng.binomial(self.n_periods, share)
        entry = np.round(lost * rng.uniform(-1, 2, lost.shape).clip(0, 1))
        time = np.arange(self.n_periods)
        return (entry <= time) & (time < entry + self.n_periods - lost)


def _as_types(name: str, values: Any, n: int) -> Array:
    values = np.asarray(values)
    if values.shape[:1] != (n,):
        raise OptionError(f"{name} must return {n} values or rows, not the shape {values.shape}.")
    return values


def _heterogeneity(name: str, function: Callable[..., Array], alpha: Array, gamma: Array) -> Array:
    try:
        values = function(alpha, gamma)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"{name} failed on α of shape {alpha.shape} and γ of shape {gamma.shape}: {error}\n"
            "It must take both and work on whole arrays, as np.maximum(alpha, gamma) does."
        ) from error
    return _as_grid(name, values, (alpha.shape[0], gamma.shape[1]))


def _as_noise(values: Any, shape: tuple[int, int]) -> Array:
    # Broadcasting would share one draw among cells, which fixed effects then absorb.
    if np.shape(values) != shape:
        raise OptionError(
            f"noise must return an array of shape {shape}, not {np.shape(values)}. "
            "Pass its second argument on as the size of the draw."
        )
    return _as_grid("noise", values, shape)


def _as_grid(name: str, values: Any, shape: tuple[int, int]) -> Array:
    values = np.asarray(values, dtype=float)
    # A single axis is refused: it could run over entities or over periods.
    fits = values.ndim == 2 and all(n in (1, m) for n, m in zip(values.shape, shape, strict=True))
    if values.ndim and not fits:
        raise OptionError(f"{name} must return an array of shape {shape}, not {values.shape}.")
    if not np.isfinite(values).all():
        raise OptionError(f"{name} returned NaN or infinity. It must be finite in every cell.")
    return np.broadcast_to(values, shape)
