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


def test_a_rerun_goes_on_from_the_part_that_failed(tmp_path, monkeypatch):
    from benchmarks import figures, tables

    ran, failing = [], {"b"}

    def run(part):
        ran.append(part)
        if part in failing:
            raise KeyboardInterrupt
        return f"<!-- figures: {part} -->\n| {len(ran)} |\n"

    monkeypatch.setattr(figures, "run", run)
    monkeypatch.setattr(figures, "PARTS", ("a", "b"))
    monkeypatch.setattr(tables, "folder", lambda name: tmp_path / name)
    (tmp_path / "page.md").write_text("<!-- figures: a -->\n\n<!-- figures: b -->\n")
    with pytest.raises(KeyboardInterrupt):
        figures.make(None, tmp_path)
    failing.clear()
    figures.make(None, tmp_path)
    figures.make(["a"], tmp_path)
    assert ran == ["a", "b", "b", "a"]
    assert re.findall(r"\d", (tmp_path / "page.md").read_text()) == ["4", "3"]
