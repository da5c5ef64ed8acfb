"""What is timed. Each function prepares, untimed, and returns the call, which gives β of x.

Our own fits give NaN if they do not converge.
"""

import numpy as np

from panelhet import (
    CCE,
    FixedEffects,
    GroupedFE,
    InteractiveFE,
    NeighborFE,
    SplitGroupedFE,
    compare_estimators,
    datasets,
)


def fit(model, frame, case, **options):
    own = {} if model in (CCE, FixedEffects) else {"n_factors": case.n_factors}
    own |= {name: getattr(case, name) for name in ("weights", "trends", "absorb")}
    built = model.from_formula(case.formula, frame, entity="entity", time="time", **own)
    return built.fit(**options)


def ours(model, **options):
    def prepare(frame, case):
        def call():
            results = fit(model, frame, case, **options)
            return results.params["x"] if results.converged else np.nan

        return call

    return prepare


def grids(frame, demean=True):
    y, x = (frame[name].to_numpy().reshape(frame["entity"].nunique(), -1) for name in "yx")
    if demean:
        y, x = (v - v.mean(0) - v.mean(1, keepdims=True) + v.mean() for v in (y, x))
    return y, x


def svd(frame, case):
    y = grids(frame, demean=False)[0]
    return lambda: np.linalg.svd(y, full_matrices=False)[1][0]


def alternating(frame, case):
    """The paper's iteration from OLS, on the short side, until it is as near β as ours ends."""
    target = fit(InteractiveFE, frame, case, tol=1e-12).params["x"]

    def call():
        y, x = (v if len(v) >= v.shape[1] else v.T for v in grids(frame))
        beta, last = np.vdot(x, y) / np.vdot(x, x), np.inf
        while abs(beta - target) > 1e-8 and abs(beta - last) > 1e-13:
            resid = y - beta * x
            factors = np.linalg.eigh(resid.T @ resid)[1][:, -case.n_factors :]
            last, beta = beta, np.vdot(x, y - resid @ factors @ factors.T) / np.vdot(x, x)
        return beta

    return call


# The peers get arrays that are ready, and compute no standard errors.


def bai2009(frame, case):
    from bai2009 import InteractiveFixedEffects

    y, x = (values.reshape(-1, 1) for values in grids(frame))
    labels = frame["entity"].to_numpy(), frame["time"].to_numpy()
    return lambda: InteractiveFixedEffects(case.n_factors).fit(y, x, *labels)[0].item()


def pyfector(frame, case):
    from pyfector.estimators import estimate_ife

    y, x = (values.T.copy() for values in grids(frame))
    arguments = y, y, x[:, :, None], np.ones_like(y), None, None, case.n_factors, 3
    return lambda: estimate_ife(*arguments).beta.item()


def groupedpaneldatamodels(frame, case):
    from groupedpaneldatamodels import GroupedInteractiveFixedEffects

    y, x = (values[:, :, None] for values in grids(frame))
    options = {"heterogeneous_beta": True, "hide_progressbar": True, "disable_analytical_se": True}

    def call():
        model = GroupedInteractiveFixedEffects(y, x, 1, GF=np.array([case.n_factors]), **options)
        return model.fit().params["beta"].item()

    return call


def grouped_step(frame, case):
    first = fit(GroupedFE, frame, case)
    groups = {"entity_groups": first.entity_groups, "time_groups": first.time_groups}
    labels = {"entity": "entity", "time": "time"}
    return lambda: GroupedFE.from_formula("y ~ x", frame, **labels, **groups).fit().params["x"]


def pyfixest_step(frame, case):
    from pyfixest import feols

    first = fit(GroupedFE, frame, case)
    data = frame.assign(
        g=frame["entity"].map(first.entity_groups), c=frame["time"].map(first.time_groups)
    )
    return lambda: feols("y ~ x | entity^c + time^g", data, vcov={"CRV1": "entity"}).coef()["x"]


def pyfixest_three_way(frame, case):
    from pyfixest import feols

    return lambda: feols("y ~ x | entity + time + kind", frame, vcov={"CRV1": "entity"}).coef()["x"]


def group_bootstrap(frame, case):
    results = fit(GroupedFE, frame, case)
    return lambda: results.get_robustcov_results("bootstrap", reps=10_000).params["x"]


def texas(frame, case):
    data = datasets.load_texas_housing()
    formula = "np.log(price) ~ inventory"
    return lambda: compare_estimators(formula, data, entity="region", time="month").params.size


CONTENDERS = {
    "SVD": svd,
    "FixedEffects": ours(FixedEffects),
    "InteractiveFE": ours(InteractiveFE),
    "InteractiveFE, one start": ours(InteractiveFE, n_starts=1),
    "GroupedFE": ours(GroupedFE),
    "NeighborFE": ours(NeighborFE),
    "SplitGroupedFE": ours(SplitGroupedFE),
    "CCE": ours(CCE),
    "The paper's alternation": alternating,
    "pyInteractiveFixedEffects": bai2009,
    "pyfector": pyfector,
    "groupedpaneldatamodels": groupedpaneldatamodels,
    "Grouped step": grouped_step,
    "Grouped step in pyfixest": pyfixest_step,
    "pyfixest": pyfixest_three_way,
    "10,000 group resamples": group_bootstrap,
    "Texas comparison": texas,
}
