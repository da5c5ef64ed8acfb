"""The layouts of the studies' tables."""

from panelhet.simulation.printing import HEADINGS, show, text_table


def cross_table(corner, cells):
    """Lay out text keyed by (row, column), in order of first appearance."""
    rows, columns = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    body = [[row, *(cells.get((row, column), "") for column in columns)] for row in rows]
    return text_table([corner, *columns], body)


def a_table_a_part(runs, cells_of):
    return "\n\n".join(
        f"``{part}``:\n\n{cross_table('Estimator', cells_of(run))}" for part, run in runs.items()
    )


def measures(runs):
    """Give each part a table of the main measures, the bias with its Monte Carlo error."""

    def cells_of(run):
        cells, bias_errors = {}, run.mc_errors["bias"]
        for name, row in run.table.iterrows():
            for key in ("bias", "sd", "mean_se", "rmse", "coverage"):
                cells[name, HEADINGS[key]] = show(key, row[key])
            cells[name, "Bias"] += f" ({show('bias', bias_errors[name])})"
        return cells

    legend = "The bias has its Monte Carlo standard error in parentheses."
    return f"{a_table_a_part(runs, cells_of)}\n\n{legend}"


def rmse_and_coverage(runs):
    """Give one table, with a row an estimator and a column a part."""
    cells = {
        (name, f"``{part}``"): f"{row.rmse:.3f}, {row.coverage:.0%}"
        for part, run in runs.items()
        for name, row in run.table.iterrows()
    }
    return f"{cross_table('Estimator', cells)}\n\nEach cell has the RMSE and the coverage."


def covariances(runs):
    """Give each part a table with a row an estimator and a column a covariance."""

    def cells_of(run):
        cells = {}
        for label, row in run.table.iterrows():
            name, _, covariance = label.partition(" | ")
            cells[name, "Bias"], cells[name, "SD"] = show("bias", row.bias), show("sd", row.sd)
            cells[name, covariance or "default"] = f"{row.mean_se / row.sd:.2f}, {row.coverage:.1%}"
        return cells

    legend = "Under each covariance: mean standard error over standard deviation, and coverage."
    return f"{a_table_a_part(runs, cells_of)}\n\n{legend}"
