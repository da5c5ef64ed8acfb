"""The manual shows the files that the studies write, and its commands name studies that exist."""

import re

from tests.studies.__main__ import FOLDER, STUDIES


def test_each_study_writes_a_table_that_the_manual_shows():
    pages = "".join(page.read_text("utf-8") for page in FOLDER.parent.glob("*.rst"))
    shown = set(re.findall(r"include:: tables/(\S+)\.txt", pages))
    assert shown == {file.stem for file in FOLDER.glob("*.txt")}
    assert {name for name in shown if not name.startswith("benchmark")} == set(STUDIES)
    assert set(re.findall(r"tests\.studies ([\w-]+)", pages)) <= set(STUDIES)
