"""The manual's site has a reference of all that is public, and needs no other host."""

import html
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import get_origin

import pytest
import typer
from public_surface import MODULES

from mrseg.cli import build_app

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocstrings")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", folder]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    return folder


def test_every_command_has_all_its_flags(site):
    sections = html.unescape((site / "commands.html").read_text("utf-8")).split('<h3 id="mrseg-')
    by_name = {section.partition('"')[0]: section for section in sections}
    for name, command in typer.main.get_command(build_app()).commands.items():
        flags = [f for p in command.params if not p.hidden for f in p.opts if f.startswith("-")]
        assert [flag for flag in flags if flag not in by_name[name]] == []


def test_every_public_function_and_class_is_there(site):
    page = (site / "python.html").read_text("utf-8")
    for module in map(import_module, MODULES):
        values = {name: getattr(module, name) for name in module.__all__}
        names = (name for name, v in values.items() if callable(v) and not get_origin(v))  # aliases
        assert [name for name in names if f" {module.__name__}.{name}\n" not in page] == []
    assert "__module__" not in page
    assert "redo_older" in page  # a keyword that its function gains when it is imported


def test_it_loads_nothing_from_another_host(site):
    for page in site.rglob("*.html"):
        assert not re.findall(r'<(?:script|img|link)[^>]*="https?:', page.read_text("utf-8"))
