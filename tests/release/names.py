"""The names, keywords and flags that swjax offers, and those of them that a release's manual shows.

With a clone of a release first on PYTHONPATH, `python -m release.names 0.3` writes its `shown.json`.
"""

import inspect
import json
import re
import sys
import warnings
from importlib import import_module
from pathlib import Path

import swjax as sw
from swjax import core
from swjax.cli.arguments import build_parser


def keywords(function):
    found = inspect.signature(function).parameters.values()
    return sorted(each.name for each in found if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))


def _attributes(thing):
    kind = thing if inspect.isclass(thing) else type(thing)
    foreign = {*dir(int), *dir(tuple), *dir(Exception)} - {*vars(kind)}
    names = {*dir(thing), *getattr(kind, "__dataclass_fields__", ())} - foreign
    return {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}


def offered(results):
    """Each name such as `swjax.power`, `swjax.power(alpha=)` or `swjax.Fit.effect`, and the docstring around it."""
    public = {
        f"{module.__name__}.{name}": getattr(module, name) for module in (sw, core, sw.plots) for name in module.__all__
    }
    found = {}

    def add_keywords(name, function):
        text = inspect.getdoc(function) or ""
        found.update({f"{name}({each}=)": text for each in keywords(function) if each[0] != "_" and each != "self"})

    for name, thing in public.items():
        found[name] = name  # The API reference lists every one.
        if inspect.isfunction(inspect.unwrap(thing)) or (inspect.isclass(thing) and "Args:" in (thing.__doc__ or "")):
            add_keywords(name, thing)
    classes = {name: thing for name, thing in public.items() if inspect.isclass(thing)}
    for name, thing in (classes | {f"result of {verb}": result for verb, result in results.items()}).items():
        for attribute, member in _attributes(thing).items():
            in_reference = "core" not in name and (isinstance(member, property) or inspect.isroutine(member))
            found[f"{name}.{attribute}"] = f"{thing.__doc__} {attribute if in_reference and member.__doc__ else ''}"
            if inspect.isroutine(member) and callable(member) and "core" not in name:
                add_keywords(f"{name}.{attribute}", member)
    return found


def _actions():
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from ((command, action) for action in parser._actions if action.option_strings)


def _uses(command, flag, action):
    return [f"swjax {command} {flag} {value}".strip() for value in action.choices or ["VALUE" * (action.nargs != 0)]]


def flags():
    """Each way to write a flag, such as `swjax size --solve-for clusters` or `swjax power --tau VALUE`."""
    return {
        use for command, action in _actions() for flag in action.option_strings for use in _uses(command, flag, action)
    }


def shown(results, root):
    """A name is shown if it stands in the code of a page for users, or in the docstring of what it belongs to."""
    pages = [root / "README.md", *(page for page in root.glob("docs/*.md") if page.stem != "contributing")]
    code = re.findall(r"```.*?```|`[^`\n]+`", "\n".join(page.read_text() for page in pages), re.DOTALL)
    words = set(re.findall(r"(?:--)?\w[\w-]*", " ".join(code)))
    names = []
    for name, text in offered(results).items():
        word = re.findall(r"\w+", name)[-1]
        if word in words or word in re.findall(r"\w+", text):
            names.append(name)
    for command, action in _actions():  # A flag is its keyword. Another spelling must be shown itself.
        first, *others = action.option_strings
        for flag in [first, *(each for each in others if each in words or f"`{each[2:].replace('-', '_')}`" in code)]:
            names += _uses(command, flag, action)
    return sorted(names)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    release, results = sys.argv[1], {}
    for minor in range(1, int(release[2:]) + 1):
        results |= import_module(f"release.program_0_{minor}").results()
    with (Path(__file__).parents[1] / "reference" / f"release-{release}" / "shown.json").open("x") as file:
        json.dump(shown(results, Path(sw.__file__).parents[1]), file, indent=0)
