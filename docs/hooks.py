"""MkDocs's hooks: add the pages outside docs/, so that each link works in a clone and on the site."""

import functools
import re
import tempfile
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from mfcbf_gym import cli

ROOT = Path(__file__).parents[1]
PAGES = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md", "CHANGELOG.md": "CHANGELOG.md"}
FRONT_REPLAY = "render --task navigation --set n_agents=48 layout=rooms horizon=20"
EMBEDDED = """## See why

This is [a replay](rendering.md#a-replay-in-the-browser). Play it, and click a robot.

<iframe src="replay.html" title="A replay" style="width: 100%; height: 46rem; border: 0"></iframe>

"""


@functools.cache
def front_replay() -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "replay.html"
        if cli.main([*FRONT_REPLAY.split(), "--out", str(path)]):
            raise RuntimeError("the front page's replay could not be made")
        return path.read_text("utf-8")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for page, source in PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        text = text.replace("## Headline figures", EMBEDDED + "## Headline figures")
        files.append(File.generated(config, page, content=text))
    files.append(File.generated(config, "replay.html", content=front_replay()))
    for path in ROOT.glob("examples/*.py"):
        text = f"# examples/{path.name}\n\n```python\n{path.read_text('utf-8')}```\n"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Link to the examples' pages. The site has no other source file, so show only its name."""
    markdown = re.sub(r"\]\((?:\.\./)?(examples/\w+)\.py\)", r"](\1.md)", markdown)
    markdown = re.sub(r"\]\(\.\./(\w+\.md)", r"](\1", markdown)
    return re.sub(r"\[([^]]+)\]\((?:\.\./[^)]+|LICENSE|CITATION\.cff)\)", r"\1", markdown)
