"""What a fit has to tell its user: always a line in the summary, and sometimes a warning."""

from collections.abc import Iterable
from dataclasses import dataclass

from panelhet.exceptions import warn


@dataclass(frozen=True)
class Notice:
    """A fact for the summary. With a ``category`` it is a warning too, followed by the remedy."""

    fact: str
    category: type[Warning] | None = None
    remedy: str = ""


def issue(notices: Iterable[Notice]) -> None:
    for notice in notices:
        if notice.category is not None:
            warn(f"{notice.fact} {notice.remedy}".strip(), notice.category)
