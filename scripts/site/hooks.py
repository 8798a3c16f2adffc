"""MkDocs's hooks, which write the manual's reference from the code.

They also bring into the site those of the repository's files that its pages link to.
"""

import inspect
import os
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import typer
from mkdocs.structure.files import File, Files

from mrseg.cli import build_app
from mrseg.cli.help import COMMAND_GROUPS, grouped_parameters

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PUBLIC_MODULES = "mrseg", "mrseg.cohort", "mrseg.qa", "mrseg.em"
_MARK = "<!-- The site's reference follows here. -->"
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#]+")  # the path in a relative link


def on_files(files: Files, config: Any) -> Files:
    """Add the files outside docs/ that a page links to, and those that they link to in turn."""
    pages = list(DOCS.glob("*.md"))
    for page in pages:
        for target in _targets(page):
            if target.is_file() and not files.get_file_from_path(place := _place_in_site(target)):
                files.append(File.generated(config, place, abs_src_path=str(target)))
                pages += [target] * (target.suffix == ".md")
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Return a page with its links as the site has them, and with any reference filled in."""
    source, folder = Path(page.file.abs_src_path), Path(page.file.src_uri).parent

    def in_site(link: re.Match[str]) -> str:
        place = _place_in_site((source.parent / link[0]).resolve())
        return Path(os.path.relpath(place, folder)).as_posix()

    reference = {"commands.md": _commands, "python.md": _python}.get(page.file.src_uri)
    markdown = _LINK.sub(in_site, markdown)
    return markdown.replace(_MARK, "\n\n".join(reference())) if reference else markdown


def _targets(page: Path) -> Iterator[Path]:
    """Yield the paths that a page's relative links lead to."""
    return ((page.parent / link).resolve() for link in _LINK.findall(page.read_text("utf-8")))


def _place_in_site(path: Path) -> str:
    """Return where in the site one of the repository's files lies."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix()}"


def _commands() -> Iterator[str]:
    """Yield the paragraphs that describe each command, as its --help does."""
    program: Any = typer.main.get_command(build_app())
    for heading, names in COMMAND_GROUPS.items():
        yield f"## {heading}"
        for name in names:
            command = program.commands[name]
            context = command.context_class(command, info_name=f"mrseg {name}")
            yield from (f"### mrseg {name}", _as_text(command.help))
            yield f"```text\n{command.get_usage(context).removeprefix('Usage: ')}\n```"
            for title, records in grouped_parameters(command, context).items():
                rows = (
                    f"| <code>{_as_text(flags)}</code> | {_as_text(about)} |"
                    for flags, about in records
                )
                yield "\n".join([f"| {title} | Meaning |", "|---|---|", *rows])


def _as_text(text: str) -> str:
    """Return text on one line, with no character that Markdown or HTML would act on."""
    return re.sub(r"[<>&|*_\[\]`\\]", lambda found: f"&#{ord(found[0])};", " ".join(text.split()))


def _python() -> Iterator[str]:
    """Yield mkdocstrings's instruction for each public function and class."""
    examples = (f"mrseg.examples.{name}" for name in import_module("mrseg.examples").__all__)
    for module in map(import_module, (*PUBLIC_MODULES, *examples)):
        yield from (f"## {module.__name__}", (module.__doc__ or "").partition("\n\n")[0])
        for name in sorted(module.__all__, key=str.swapcase):  # functions first
            value, public = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(value) or inspect.isclass(value):
                options = f"{{heading: {public}, toc_label: {name}}}"
                yield f"::: {value.__module__}.{value.__qualname__}\n    options: {options}"
