"""A table of text as LaTeX and as Markdown. No cell is read as markup."""

from pathlib import Path

from mfcbf_gym.experiments.tables import TextRows
from mfcbf_gym.scenario import files

_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {character: f"{{{character}}}" for character in "[*-`'"}  # which would join a neighbour in a command
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"×": r"$\times$", "µ": r"$\mu$", "±": r"$\pm$", "–": "--"}
)
_MARKDOWN = str.maketrans(
    {character: "\\" + character for character in "\\`*_|[]"}
    | {character: f"&#{ord(character)};" for character in "<&~$"}  # not every dialect lets these be escaped
)


def write(stem: Path, rows: TextRows, names: int) -> None:
    """Write stem.tex and stem.md, from a header and rows. The first `names` columns are aligned left."""
    rows = [[" ".join(cell.split()) for cell in row] for row in rows]
    for suffix, text in (("tex", latex(rows, names)), ("md", markdown(rows, names))):
        with files.replacing(stem.with_name(f"{stem.name}.{suffix}")) as partial:
            partial.write_text(text, encoding="utf-8", errors="replace")


def latex(rows: TextRows, names: int) -> str:
    header, *body = (" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in rows)
    columns = "l" * names + "r" * (len(rows[0]) - names)
    lines = [r"% It needs \usepackage{booktabs}.", rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header]
    return "\n".join([*lines, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


def markdown(rows: TextRows, names: int) -> str:
    header, *body = ([cell.translate(_MARKDOWN) for cell in row] for row in rows)
    rule = [":--"] * names + ["--:"] * (len(header) - names)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))
