"""What MkDocs adds to the pages: the reference from the code, and typeset equations."""

import html
import re
from pathlib import Path
from types import ModuleType

import click
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxfish
from jaxfish.cli.program import program

# Each page of the reference takes the public names that are defined under these modules. The
# longest match decides, so a new name finds its page without being listed.
PAGES = {
    "problems": ("Problems and scenarios", "models core kernels io.scenario"),
    "solving": ("Simulating and optimising", "integration control symbolic report.compare"),
    "analysis": ("The long run", "analysis control.steady_state control.thresholds studies.basins"),
    "uncertainty": ("Uncertainty", "studies policies core.distributions"),
    "fitting": ("Fitting and advice", "fitting advice report io.catches io.series"),
    "files": ("Files", "io"),
}
PRELUDE = "The examples assume `from jaxfish import *`, and then `configure()`."
EXAMPLES = Path(__file__).parents[2] / "examples"
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def public_names(module: ModuleType) -> list[str]:
    """Functions come before the classes that they take and return."""
    names = [name for name in module.__all__ if not isinstance(getattr(module, name), ModuleType)]
    return sorted(names, key=lambda name: (name[0].isupper(), name))


def page_of(name: str) -> str:
    home = f"{getattr(jaxfish, name).__module__}."
    places = ((place, page) for page, (_, text) in PAGES.items() for place in text.split())
    matches = [(len(place), page) for place, page in places if home.startswith(f"jaxfish.{place}.")]
    return max(matches)[1]


def reference(title: str, module: ModuleType, names: list[str]) -> str:
    entries = [f"::: {module.__name__}.{name}" for name in names]
    return "\n\n".join([f"# {title}", *[PRELUDE] * (module is jaxfish), *entries])


def commands() -> str:
    parts = ["# Every command and flag", "This is what `jaxfish COMMAND --help` prints."]
    parent = click.Context(program, info_name="jaxfish", **program.context_settings)
    for name in program.list_commands(parent):
        command = program.get_command(parent, name)
        context = click.Context(command, parent, name, terminal_width=88)
        parts += [f"## jaxfish {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts)


def examples() -> str:
    parts = ["# Examples", "These are the scripts and scenarios in the folder `examples/`."]
    for suffix, language in ((".py", "python"), (".toml", "toml")):
        for path in sorted(EXAMPLES.rglob(f"*{suffix}")):
            name, text = path.relative_to(EXAMPLES).as_posix(), path.read_text(encoding="utf-8")
            parts += [f"## `{name}`", f"```{language}\n{text}```"]
    return "\n\n".join(parts)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    texts = {"commands": commands(), "examples": examples()}
    for page, (title, _) in PAGES.items():
        names = [name for name in public_names(jaxfish) if page_of(name) == page]
        texts[page] = reference(title, jaxfish, names)
    for module in (jaxfish.models, jaxfish.plot):
        page = module.__name__.removeprefix("jaxfish.")
        texts[page] = reference(module.__name__, module, public_names(module))
    for page, text in texts.items():
        files.append(File.generated(config, f"reference/{page}.md", content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point links into `examples/` at the site's copy, and names in the API at their entries."""
    markdown = re.sub(r"\]\(\.\./examples/?([^)]*)\)", to_example, markdown)
    # Pygments takes a console block with no prompts for output, and greys it.
    markdown = markdown.replace("```console\n", "```bash\n")
    if page.file.src_uri != "api.md":
        return markdown
    sections = re.split(r"(?m)^(?=## )", markdown)
    return "".join(linked(section) for section in sections)


def to_example(link: re.Match[str]) -> str:
    anchor = "#" + re.sub(r"[^\w-]", "", link[1]).lower()
    return f"](reference/examples.md{anchor if link[1].endswith(('.py', '.toml')) else ''})"


def linked(section: str) -> str:
    heading = section.partition("\n")[0]
    module = next((m for m in (jaxfish.models, jaxfish.plot) if m.__name__ in heading), jaxfish)
    names = public_names(module)

    def link(found: re.Match[str]) -> str:
        return f"[{found[0]}][{module.__name__}.{found[1]}]" if found[1] in names else found[0]

    return re.sub(r"(?<![\[\w)])`(\w+)(\([^`]*\))?`(?!\])", link, section)


def on_page_content(content: str, **_: object) -> str:
    """Equations become MathML, which browsers typeset with no script and no download."""

    def typeset(found: re.Match[str]) -> str:
        tag, display = found[1], "block" if found[1] == "div" else "inline"
        mathml = convert(html.unescape(found[2]), display=display)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return EQUATION.sub(typeset, content)
