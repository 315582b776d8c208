"""The code in the documentation runs, and the pages agree with the package."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import mintime_jax as mt
from mintime_jax.command.cli import _parser
from mintime_jax.expression.support import supported

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXT = {name: page.read_text("utf-8") for name, page in PAGES.items()}


@pytest.mark.parametrize("name", [name for name, text in TEXT.items() if "```python" in text])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", TEXT[name], re.DOTALL):
        exec(block, namespace)
    assert 0 <= (namespace.get("region") or namespace["solution"]).gap < 1


def test_commands_parse():
    commands = re.findall(r"^mintime (.*?)(?: +#.*)?$", "\n".join(TEXT.values()), re.MULTILINE)
    assert len(commands) > 4
    assert all(_parser().parse_args(shlex.split(words)).command for words in commands)


def test_links_resolve():
    for name, text in TEXT.items():
        for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
            assert (PAGES[name].parent / link).exists(), (name, link)


def test_the_supported_primitives_are_listed():
    for kind, names in supported().items():
        row = f"| {kind} | {' '.join(f'`{name}`' for name in names)} |"
        assert row in TEXT["problems.md"]


def test_everything_public_is_documented():
    assert all(f"`{name}" in TEXT["api.md"] and getattr(mt, name) for name in mt.__all__)
    assert all(f"::: mintime_jax.{name}\n" in TEXT["reference.md"] for name in mt.__all__)
    options = set(inspect.signature(mt.solve).parameters) - {"problem", "misspelt"}
    assert all(f"`{name}`" in TEXT["options.md"] for name in (*options, *mt.Status))
    assert all(f"`{name}`" in TEXT["gallery.md"] for name in mt.problems.names())
