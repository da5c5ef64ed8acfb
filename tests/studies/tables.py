"""The layouts of the studies' tables."""

from panelhet.simulation.printing import text_table


def cross_table(corner, cells):
    """Lay out text keyed by (row, column), in order of first appearance."""
    rows, columns = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    body = [[row, *(cells.get((row, column), "") for column in columns)] for row in rows]
    return text_table([corner, *columns], body)


def by_part(runs, cell, legend):
    """Give one table, with a row a part and a column an estimator."""
    cells = {
        (part, name): cell(row) for part, run in runs.items() for name, row in run.table.iterrows()
    }
    return f"{cross_table('Panel', cells)}\n\n{legend}"


def rmse_and_coverage(runs):
    legend = "A cell has the RMSE, and the coverage of the default 95% interval."
    return by_part(runs, lambda row: f"{row.rmse:.3f}, {row.coverage:.1%}", legend)


def bias_and_coverage(runs):
    legend = "A cell has the bias, and the coverage of the default 95% interval."
    return by_part(runs, lambda row: f"{row.bias:z.3f}, {row.coverage:.1%}", legend)


def rejections(runs):
    legend = "A cell has the share of the panels in which the test rejects at the 5% level."
    return by_part(runs, lambda row: f"{1 - row.coverage:.1%}", legend)


def covariances(runs):
    """Give one table, with a row for each part and covariance."""
    cells = {}
    for part, run in runs.items():
        for label, row in run.table.iterrows():
            name, _, covariance = label.partition(" | ")
            cells[f"{part}: {covariance}", name] = f"{row.mean_se / row.sd:.2f}, {row.coverage:.0%}"
    legend = "A cell has the mean standard error over the estimates' spread, and the coverage."
    return f"{cross_table('Errors: covariance', cells)}\n\n{legend}"
