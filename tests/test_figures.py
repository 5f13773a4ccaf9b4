"""The command that regenerates the manual's figures knows every table and picture."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


def texts(pattern):
    return "\n".join(path.read_text(encoding="utf-8") for path in sorted(ROOT.glob(pattern)))


def test_each_table_and_picture_has_one_place_and_a_maker():
    from benchmarks.tables import TABLE

    code, places = texts("benchmarks/*.py"), TABLE.findall(texts("docs/*.md"))
    assert sorted(places) == sorted(re.findall(r'\btable\(\s*"([\w-]+)"', code))
    pictures = [path.name for path in ROOT.glob("docs/*.*") if path.suffix not in (".md", ".py")]
    assert [name for name in pictures if name not in code] == []


def test_a_printed_table_takes_the_place_of_the_old_one(tmp_path):
    from benchmarks.figures import splice

    page = "Before.\n\n<!-- figures: a -->\n{}\nBetween.\n\n<!-- figures: b -->\n| kept |\n"
    (tmp_path / "a.md").write_text(page.format("| old |\n| older |\n"))
    splice("noise\n<!-- figures: a -->\n| new \\1 |\nmore noise\n", tmp_path)
    assert (tmp_path / "a.md").read_text() == page.format("| new \\1 |\n")
    with pytest.raises(ValueError, match="no page has a place for the table c"):
        splice("<!-- figures: c -->\n| new |\n", tmp_path)
