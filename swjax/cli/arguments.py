"""The flags of each command. A flag is the Python keyword of the same name."""

import argparse
from typing import Any, NoReturn

from .. import __version__
from ..support.errors import SwjaxError
from ..trial.fields import ALIASES, FIELDS, as_name

_TRIAL_EXAMPLE = "--steps 5,5,5 --size 22 --tau 0.03 --rho 0.2 --effect 0.325"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SwjaxError(f"{message}. See {self.prog} --help.")


def numbers(text: str) -> list[float]:
    return [float(item) for item in text.split(",")]


def names(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def number(text: str) -> float:
    """Whole numbers stay exact, which a seed needs."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def _dof(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _range(text: str) -> tuple[str, list[float]]:
    try:
        name, ends = text.split("=")
        return as_name(name), numbers(ends)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a range as rho=0,0.8, not {text}") from None


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_trial(parser: argparse.ArgumentParser) -> None:
    types: dict[str, Any] = {"number": float, "numbers": numbers, "word": str, "file": str}
    metavars = {"number": "X", "numbers": "X[,X...]", "word": "NAME", "file": "FILE"}
    for part, fields in FIELDS.items():
        group = parser.add_argument_group(part)
        for name, field in fields.items():
            flags = [flag(name), *(flag(alias) for alias, meant in ALIASES.items() if meant == name)]
            group.add_argument(*flags, type=types[field.kind], metavar=metavars[field.kind], help=field.help)


def _add_test(parser: argparse.ArgumentParser, *, planned: bool = True, variance: bool = False) -> Any:
    group = parser.add_argument_group("analysis")
    group.add_argument("--alpha", type=float, metavar="X", help="two-sided significance level (default 0.05)")
    group.add_argument("--test", type=as_name, metavar="NAME", help="t (the default) or z")
    group.add_argument("--dof", type=_dof, help="a number, I-2 (the default), 'I-(T+1)' or I-p")
    if planned:
        group.add_argument("--working", type=as_name, metavar="NAME", help="the structure assumed, if not the true one")
    if variance:
        group.add_argument("--variance", type=as_name, metavar="NAME", help="mb, bc0, bc1 (the default), bc2 or bc3")
    return group


def _add_method(group: Any) -> None:
    group.add_argument("--method", type=as_name, metavar="NAME", help="maqls (the default) or qls")


def _add_formula(group: Any) -> None:
    group.add_argument("--both-tails", action="store_true", help="count rejections in the wrong direction too")
    group.add_argument(
        "--range",
        type=_range,
        action="append",
        metavar="NAME=LOW,HIGH",
        help="take the worst case; may be repeated",
    )


def _add_simulation(parser: argparse.ArgumentParser, *, saved: bool = True) -> Any:
    group = parser.add_argument_group("simulation")
    group.add_argument("--replicates", type=number, metavar="N", help="simulated trials (default 10000)")
    group.add_argument("--seed", type=number, metavar="N", help="default 0")
    group.add_argument("--dtype", metavar="NAME", help="float64 (the default), or float32 for some GPUs")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    group.add_argument("--no-progress", dest="progress", action="store_false", help="never show a progress bar")
    if saved:
        group.add_argument("--checkpoint", metavar="DIR", help="save finished chunks here, and resume from them")
        group.add_argument("--estimates", metavar="FILE", help="write every replicate's estimates (.csv or .parquet)")
    return group


def _add_file(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("file", metavar="FILE", help=f"{what}: CSV, TSV, Excel, Parquet, Stata or SAS")
    group = parser.add_argument_group("file")
    group.add_argument("--encoding", metavar="NAME", help="the code page, if the file does not mark it")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark, where 1,234 could be read both ways")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of an Excel file")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    columns = parser.add_argument_group("columns")
    for name in ("outcome", "cluster", "individual", "period", "treatment"):
        columns.add_argument(flag(name), metavar="COLUMN", help=f"default {'y' if name == 'outcome' else name}")
    columns.add_argument("--trials", metavar="COLUMN", help="the denominator, when the outcome counts events")
    for name, text in (
        ("covariates", "to adjust for"),
        ("categorical", "covariates whose numbers are codes"),
    ):
        columns.add_argument(flag(name), type=names, nargs="+", action="extend", metavar="A,B", help=text)
    columns.add_argument("--period-order", metavar="A,B", help="the periods' labels in time order")
    columns.add_argument("--period-times", metavar="X,X", help="their true times, or 'values' to use the labels")
    group = _add_test(parser, planned=False, variance=True)
    _add_method(group)
    for name, part in (("correlation", "correlation"), ("family", "outcome"), ("link", "outcome")):
        group.add_argument(flag(name), type=as_name, metavar="NAME", help=FIELDS[part][name].help)
    group.add_argument("--zeta", type=float, metavar="X", help="the cap on leverage in BC3 (default 0.75)")
    group.add_argument("--estimate-dispersion", action="store_true", help="for a binary or count outcome too")
    group.add_argument("--max-iterations", type=number, metavar="N", help="default 200")
    group.add_argument(
        "--no-jackknife", dest="jackknife", action="store_false", help="skip the correlations' intervals"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="swjax", description="Plan, simulate and analyse stepped wedge cluster randomized trials.")
    parser.add_argument("--version", action="version", version=f"swjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, example: str, figures: tuple[str, ...] = ()) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}. For example: swjax {name} {example}",
            usage=f"swjax {name} {'' if example.startswith('-') else 'FILE '}[options]",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        if figures:
            sub.add_argument("--plot", metavar="FILE", help="draw a figure (.png, .pdf or .svg)")
        if len(figures) > 1:
            sub.add_argument("--figure", choices=figures, help=f"which one (default {figures[0]})")
        return sub

    figures = ("power-curve", "design", "power-contour", "design-effect", "variance-ratio", "information")
    power = command("power", "predict a trial's power", _TRIAL_EXAMPLE, figures)
    _add_trial(power)
    group = _add_test(power)
    _add_formula(group)
    group.add_argument("--sensitivity", action="store_true", help="say which assumption matters most")

    size = command(
        "size",
        "find the smallest trial that reaches a power",
        _TRIAL_EXAMPLE.replace(" --size 22", ""),
        figures,
    )
    search = size.add_argument_group("search")
    search.add_argument("--power", type=float, metavar="X", help="the target (default 0.8)")
    search.add_argument("--solve-for", choices=("size", "clusters", "effect"), help="default size")
    search.add_argument(
        "--proportions", choices=("exact", "nearest"), help="of clusters among sequences; default exact"
    )
    search.add_argument("--attrition", type=float, metavar="X", help="inflate the answer by 1 / (1 - X)")
    search.add_argument("--simulate", action="store_true", help="judge by simulated power, not by the formula")
    _add_trial(size)
    group = _add_test(size, variance=True)
    _add_formula(group)
    _add_method(group)
    _add_simulation(size, saved=False)

    simulate = command("simulate", "check a trial's power by simulation", _TRIAL_EXAMPLE, ("simulation",))
    _add_trial(simulate)
    _add_method(_add_test(simulate, variance=True))
    _add_simulation(simulate).add_argument("--data", metavar="FILE", help="also write one simulated data set")

    sweep = command("sweep", "simulate a table of scenarios", "scenarios.csv --output results.csv", ("simulation",))
    _add_file(sweep, "one scenario a row, in columns named like the flags of swjax power")
    sweep.add_argument("--output", "-o", metavar="FILE", help="a .csv or .parquet file; without it, CSV is printed")
    _add_test(sweep, variance=True).add_argument(
        "--methods", type=names, metavar="A,B", help="maqls (the default), qls"
    )
    _add_simulation(sweep)

    fit = command("fit", "analyse a trial's data", "trial.csv --outcome score")
    _add_file(fit, "one measurement a row")
    _add_fit(fit)
    return parser
