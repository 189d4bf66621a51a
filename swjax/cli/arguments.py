"""The flags of each command. A flag is the Python keyword of the same name."""

import argparse
import re
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from .. import __version__
from ..messages.errors import SwjaxError
from ..trial.correlations import CORRELATIONS
from ..trial.fields import ALIASES, ANALYSIS_FIELDS, FIELDS, Field
from .console import flag
from .figures import FIGURES
from .given import OneSpelling, field_options, named_range, names, number, whole_number

_TRIAL_EXAMPLE = "--steps 5,5,5 --size 22 --tau 0.03 --rho 0.2 --effect 0.325"
_TRIAL_FLAGS = "correlation tau rho effect sd family control_mean treated_mean"
_COMMON_FLAGS = {
    "power": f"steps size {_TRIAL_FLAGS}",
    "size": f"steps {_TRIAL_FLAGS} power solve_for size",
    "design": f"steps {_TRIAL_FLAGS} budget cost_per_measurement cost_per_cell most",
    "simulate": f"steps size {_TRIAL_FLAGS} replicates",
    "randomise": "steps seed strata balance keep save output",
    "sweep": "output replicates checkpoint",
    "fit": "outcome cluster individual period treatment covariates family working method",
}


_AS_WRITTEN = "columns that are right as they stand, although they look like a mistake"
_BUDGET = {
    "budget": Field("number", "the most that the design may cost"),
    "cost_per_measurement": Field("number", "of one person in one period (default 1)"),
    "cost_per_cell": Field("number", "of measuring anybody in one cluster in one period (default 0)"),
    "most": Field("number", "the largest size that a cell or a cohort can have"),
    "save_schedule": Field("file", "write the chosen schedule, for --schedule"),
    "save_sizes": Field("file", "write the chosen sizes, for --sizes"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SwjaxError(f"{message.rstrip('.')}. See {self.prog} --help.")


def _add_fields(group: Any, fields: Mapping[str, Field], aliases: Mapping[str, str] = ALIASES) -> Any:
    for name, field in fields.items():
        spellings = [name, *(alias for alias, meant in aliases.items() if meant == name)]
        group.add_argument(*map(flag, spellings), **field_options(field))
    return group


def _add_analysis(parser: argparse.ArgumentParser) -> Any:
    return _add_fields(parser.add_argument_group("analysis"), ANALYSIS_FIELDS)


def _add_report(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--report", metavar="FILE", help=f"write a page for {purpose} (.html)")
    parser.add_argument("--title", metavar="TEXT", help="the heading of that page, such as the trial's name")


def _add_lists(group: Any, texts: Mapping[str, str]) -> None:
    for name, text in texts.items():
        group.add_argument(flag(name), type=names, nargs="+", action="extend", metavar="A,B", help=text)


def _add_randomisation(parser: argparse.ArgumentParser) -> None:
    others = "strata", "as_written", "randomisation"
    _add_fields(parser.add_argument_group("design"), {n: f for n, f in FIELDS["design"].items() if n not in others})
    group = parser.add_argument_group("randomisation")
    group.add_argument("--seed", type=whole_number, metavar="N", help="the same seed gives the same allocation")
    group.add_argument("--cluster", metavar="COLUMN", help="the clusters' names (default cluster, or the first column)")
    lists = {
        "strata": "the columns that make the strata",
        "balance": "the columns to balance",
        "categorical": "those of them whose numbers are codes",
        "as_written": _AS_WRITTEN,
    }
    _add_lists(group, lists)
    group.add_argument("--keep", type=number, metavar="X", help="draw from this best-balanced share (default 0.1)")
    group.add_argument("--alpha", type=number, metavar="X", help="the level that a test must be able to reach")
    group.add_argument("--save", metavar="FILE", help="write the record (.json), for --randomisation")
    group.add_argument("--output", "-o", metavar="FILE", help="write the list (.csv or .parquet)")


def _add_trial_and_analysis(parser: argparse.ArgumentParser) -> Any:
    _add_report(parser, "the study protocol")
    for part, fields in FIELDS.items():
        _add_fields(parser.add_argument_group(part), fields)
    return _add_analysis(parser)


def _add_formula(group: Any) -> None:
    group.add_argument(
        "--simulate",
        action=argparse.BooleanOptionalAction,
        help="always, or never, judge by simulated power; by default, only where the formula is in doubt",
    )
    group.add_argument("--both-tails", action="store_true", help="count rejections in the wrong direction too")
    group.add_argument(
        "--range",
        type=named_range,
        action="append",
        metavar="NAME=LOW,HIGH",
        help="take the worst case over this range of an input; may be repeated",
    )


def _add_simulation(parser: argparse.ArgumentParser, *, saved: bool = True) -> Any:
    group = parser.add_argument_group("simulation")
    group.add_argument("--replicates", type=whole_number, metavar="N", help="simulated trials (default 10000)")
    group.add_argument("--seed", type=whole_number, metavar="N", help="the same seed gives the same trials (default 0)")
    group.add_argument("--dtype", metavar="NAME", help="float64 (the default), or float32, which is faster")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    group.add_argument(
        "--no-progress", dest="progress", action="store_false", help="hide the progress bar of the replicates"
    )
    if saved:
        group.add_argument(
            "--smooth", action="store_true", help="average each trial's chance of a rejection, for a smaller error"
        )
        group.add_argument("--checkpoint", metavar="DIR", help="save finished work here, and resume from it")
        group.add_argument("--estimates", metavar="FILE", help="write every replicate's estimates (.csv or .parquet)")
    return group


def _add_search(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("search")
    group.add_argument("--power", type=number, metavar="X", help="the target (default 0.8)")
    group.add_argument(
        "--solve-for", choices=("size", "clusters", "subclusters", "effect"), help="what to find (default size)"
    )
    group.add_argument(
        "--proportions",
        choices=("exact", "nearest"),
        help="keep the sequences' shares of the clusters exactly (the default), or as nearly as possible",
    )
    group.add_argument(
        "--attrition", type=number, metavar="X", help="allow for losing this share: the answer grows by 1 / (1 - X)"
    )


def _add_file(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("file", metavar="FILE", help=f"{what}: CSV, TSV, Excel, Parquet, Stata, SAS, SPSS or R")
    group = parser.add_argument_group("file")
    group.add_argument("--encoding", metavar="NAME", help="the code page, if the file does not mark it")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark, where 1,234 could be read both ways")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of an Excel file")


def _add_columns(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns")
    for name, text in {
        "outcome": "default y; in a wide file, one column for each period, such as y1,y2,y3",
        **{name: f"default {name}" for name in ("cluster", "individual", "period", "treatment")},
        "subcluster": "the level between the cluster and the person, such as the ward",
        "crossover": "in place of treatment: each cluster's first treated period or date",
        "arm": "in place of treatment: each cluster's arm in a parallel trial",
        "trials": "the denominator, when the outcome counts events",
        "person_time": "the time at risk behind a count, or each period's length, such as 8,2,2",
        "people": "the number of people, when the outcome is their mean",
        "outcome_sd": "the standard deviation among those people",
        "strata": "each cluster's stratum, for the randomisation test and --trend period_by_stratum",
    }.items():
        group.add_argument(flag(name), metavar="COLUMN", help=text)
    lists = {
        "treatments": "in place of treatment, the columns of several",
        "covariates": "the columns to adjust for",
        "categorical": "covariates whose numbers are codes",
        "modifiers": "covariates that interact with treatment",
        "subgroups": "columns by whose levels to give the effect",
        "as_written": _AS_WRITTEN,
    }
    _add_lists(group, lists)
    group = parser.add_argument_group("values in the columns")
    for name, text in {
        "missing": "codes for a missing value, such as 999,-99",
        "treated": "labels that mean treated",
        "control": "labels that mean control",
        "period_bins": "groups people's own dates into periods: week, month, quarter, year, or the periods' edges",
    }.items():
        group.add_argument(flag(name), type=names, action="extend", metavar="A,B", help=text)
    group.add_argument(
        "--baseline", type=whole_number, metavar="N", help="with --arm, the untreated periods (default 1)"
    )
    group.add_argument("--period-order", metavar="A,B", help="the periods' labels in time order")
    group.add_argument("--period-times", metavar="X,X", help="their true times, or 'values' to use the labels")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    fields = ANALYSIS_FIELDS | {
        "working": Field(
            "word", f"{', '.join(CORRELATIONS)}; by default the first for a GEE or REML of a cohort, else the fourth"
        )
    }
    fields |= {name: FIELDS["outcome"][name] for name in ("family", "link")}
    group = _add_fields(parser.add_argument_group("analysis"), fields, {"correlation": "working"})
    group.add_argument("--seed", type=whole_number, metavar="N", help="for the randomisation test's allocations")
    group.add_argument("--randomisation", metavar="FILE", help="the record that swjax randomise saved")
    group.add_argument("--compare", action="store_true", help="fit every correlation structure, and compare them")
    group.add_argument("--zeta", type=number, metavar="X", help="the cap on leverage in BC3 (default 0.75)")
    group.add_argument(
        "--estimate-dispersion", action="store_true", help="estimate the dispersion of a binary or count outcome"
    )
    group.add_argument("--max-iterations", type=whole_number, metavar="N", help="give up after this many (default 200)")
    group.add_argument(
        "--no-jackknife", dest="jackknife", action="store_false", help="skip the correlations' intervals"
    )


def _list_first(parser: argparse.ArgumentParser, names: Sequence[str]) -> None:
    """Moves these flags to the top of the help. argparse has no public way to order its groups."""
    actions = {action.dest: action for action in parser._actions}
    first = parser.add_argument_group("the flags that most people need")
    for action in (actions[name] for name in names):
        for group in parser._action_groups:
            if action in group._group_actions:
                group._group_actions.remove(action)
        first._group_actions.append(action)
    parser._action_groups.insert(1, parser._action_groups.pop())  # After the file.


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="swjax", description="Plan, simulate and analyse stepped wedge cluster randomized trials.")
    parser.add_argument("--version", action="version", version=f"swjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, example: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}. For example:\n\n  swjax {name} {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            usage=f"swjax {name} {'' if example.startswith('-') else 'FILE '}[options]",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
            prog=f"swjax {name}",
        )
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        sub.add_argument("--no-cache", action="store_true", help="do not keep or reuse compilations on disk")
        if name in FIGURES:
            sub.add_argument("--plot", metavar="FILE", help="draw a figure (.png, .pdf or .svg)")
        if len(FIGURES.get(name, ())) > 1:
            sub.add_argument("--figure", choices=FIGURES[name], help=f"which one (default {FIGURES[name][0]})")
        return sub

    power = command("power", "predict a trial's power", _TRIAL_EXAMPLE)
    group = _add_trial_and_analysis(power)
    _add_formula(group)
    group.add_argument("--sensitivity", action="store_true", help="say which assumption matters most")
    group.add_argument("--replicates", type=whole_number, metavar="N", help="simulate the slopes of --sensitivity")
    group.add_argument("--seed", type=whole_number, metavar="N", help="the seed of that simulation (default 0)")

    size = command("size", "find the smallest trial that reaches a power", _TRIAL_EXAMPLE.replace(" --size 22", ""))
    _add_search(size)
    _add_formula(_add_trial_and_analysis(size))
    _add_simulation(size, saved=False)

    example = "--steps 3,3,3,3 --correlation exponential_decay --tau 0.05 --rho 0.8 --effect 0.25 --budget 1800"
    design = command("design", "choose the cells and their sizes for a budget", example)
    _add_formula(_add_trial_and_analysis(design))
    _add_fields(design.add_argument_group("budget"), _BUDGET)

    simulate = command("simulate", "check a trial's power by simulation", _TRIAL_EXAMPLE)
    _add_trial_and_analysis(simulate)
    _add_simulation(simulate).add_argument(
        "--save-data",
        "--data",
        action=OneSpelling,
        metavar="FILE",
        help="also write one simulated data set; a file that is already there is moved aside",
    )

    sweep = command("sweep", "simulate a table of scenarios", "scenarios.csv --output results.csv")
    _add_file(sweep, "one scenario a row, in columns named like the flags of swjax power")
    sweep.add_argument("--output", "-o", metavar="FILE", help="a .csv or .parquet file; without it, CSV is printed")
    _add_analysis(sweep).add_argument(
        "--methods", type=names, metavar="A,B", help="fit each scenario by several methods, such as qls,maqls"
    )
    _add_simulation(sweep)

    example = "clusters.csv --steps 3,3,3,3 --balance beds --seed 2027 --save randomisation.json"
    randomise = command("randomise", "allocate the clusters to the sequences", example)
    _add_file(randomise, "one cluster a row")
    _add_randomisation(randomise)

    fit = command("fit", "analyse a trial's data", "trial.csv --outcome score")
    _add_file(fit, "one measurement a row")
    _add_report(fit, "the paper")
    _add_columns(fit)
    _add_fit(fit)
    for name, sub in commands.choices.items():
        _list_first(sub, _COMMON_FLAGS[name].split())
        sub.set_defaults(flags={spelling for action in sub._actions for spelling in action.option_strings})
    return parser


def parse(arguments: Sequence[str]) -> dict[str, Any]:
    """The flags that were written, with the `command`, all the `flags` that it has, and the `arguments` as typed."""
    joined: list[str] = []
    spelt = [
        re.sub(r"^(--)?randomiz(?=e$|ation\b)", r"\1randomis", each) if not k or each[:2] == "--" else each
        for k, each in enumerate(arguments)
    ]
    for argument in spelt:  # argparse takes "-1e-3" and "-0.1,0.2" for flags unless they are joined to their own.
        if joined and re.match(r"-[\d.]", argument) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return vars(build_parser().parse_args(joined)) | {"arguments": list(arguments)}
