"""Rerun a simulation table of Freeman and Weidner (2023), and print it beside the paper's."""

from collections.abc import Sequence

from panelhet.simulation.command import execute, parser_for
from panelhet.simulation.paper import TABLES, with_starts


def main(arguments: Sequence[str] | None = None) -> None:
    parser = parser_for("python -m panelhet.simulation", __doc__, list(TABLES))
    parser.add_argument(
        "--as-printed",
        action="store_true",
        help="follow the paper's text where it differs from the settings that give its tables",
    )
    parser.add_argument(
        "--starts", type=int, help="n_starts of every fit; 1 is quicker, but may miss a minimum"
    )
    options = parser.parse_args(arguments)
    study = TABLES[options.name](options.as_printed)
    execute(study if options.starts is None else with_starts(study, options.starts), options)


if __name__ == "__main__":
    main()
