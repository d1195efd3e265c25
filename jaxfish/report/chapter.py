"""The folder that `compare` writes: tables as CSV and LaTeX, figures, and a document of them."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from matplotlib import rc_context

from jaxfish.control.comparison import (
    DIFFERENCE_COLUMNS,
    REFINEMENT_COLUMNS,
    TABLES,
    VISIBLE,
    MethodComparison,
    Row,
    cell_text,
    heading,
    largest_differences,
    refinement_rows,
    summary_columns,
    summary_rows,
)
from jaxfish.control.search import SAME_OPTIMUM
from jaxfish.core.status import Status
from jaxfish.core.text import number
from jaxfish.io.files import write_csv, write_text
from jaxfish.io.results import save_result
from jaxfish.plot.comparison import comparison, figures_of
from jaxfish.symbolic.printing import escaped

_ROWS_ON_A_PAGE = 40
_STATUSES = {status.label for status in Status}
_PREAMBLE = r"""% To use a table in your own document, \input it. It needs booktabs and graphicx.
\documentclass[a4paper]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{graphicx}
\IfFileExists{booktabs.sty}{\usepackage{booktabs}}%
  {\let\toprule\hline\let\midrule\hline\let\bottomrule\hline}
\begin{document}
\section*{The methods compared}
"""
_FIGURE = r"""\begin{{figure}}[htbp]
\centering
\includegraphics[width=\linewidth,height=0.8\textheight,keepaspectratio]{{{name}.pdf}}
\caption{{{caption}}}
\label{{fig:{name}}}
\end{{figure}}
"""
_TABLE = r"""\begin{{table}}[htbp]
\centering\small
\caption{{{caption}}}
\label{{tab:{name}}}
\smallskip
\sbox0{{\begin{{tabular}}{{{alignment}}}
\toprule
{header} \\
\midrule
{body}
\bottomrule
\end{{tabular}}}}
\ifdim\wd0>\linewidth\resizebox{{\linewidth}}{{!}}{{\usebox0}}\else\usebox0\fi
\end{{table}}
"""
_CAPTIONS = {
    "solution": "The policy, the states and the costates that each method ends with.",
    "convergence": "The residual, and the gap to the best profit, at each iteration.",
    "work-precision": "The gap to the best profit against the work done. The time of each solve is "
    "shared among its iterations by their evaluations of the model.",
    "refinement": "The error in profit as the grid is refined, against the intervals and the work.",
    "starts": "Where each method ends from each start, and the share that reach the best optimum.",
    "differences": "How far each method's controls and costates lie from the reference's, as a "
    "share of their size. Each curve is the largest over the variables.",
}


def write_chapter(result: MethodComparison, folder: Path) -> None:
    for name, rows_of in TABLES.items():
        if rows := list(rows_of(result)):
            write_csv(folder / f"{name}.csv", list(rows[0]), (list(row.values()) for row in rows))
    save_result(result, folder / "result.nc")
    parts = [_PREAMBLE, _introduction(result), ""]
    for name, rows, columns, caption in _tables(result):
        write_text(folder / f"{name}.tex", _latex_table(name, rows, columns, caption))
        parts.append(rf"\input{{{name}.tex}}")
    parts.append(r"\clearpage")
    for name in figures_of(result):
        figure = comparison(result, name)
        figure.savefig(folder / f"{name}.png", dpi=140)
        # Journals and graduate schools often refuse Matplotlib's default fonts, of type 3.
        with rc_context({"pdf.fonttype": 42}):
            figure.savefig(folder / f"{name}.pdf")
        parts.append(_FIGURE.format(name=name, caption=_CAPTIONS[name]))
    write_text(folder / "chapter.tex", "\n".join([*parts, r"\end{document}", ""]))


def _introduction(result: MethodComparison) -> str:
    problem, model = result.problem, result.problem.model

    def listed(names: tuple[str, ...]) -> str:
        return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)

    held = tuple(map(str, problem.constraints)) + tuple(
        f"{form.format(name)} >= {number(level)}"
        for form, levels in (("{}", problem.floor), ("final({})", problem.final_floor))
        if levels is not None
        for name, level in zip(model.states, levels, strict=True)
        if level > -math.inf
    )
    constraints = f"Constraints: {listed(held)}. " if held else ""
    return escaped(
        f"States: {listed(model.states)}. Controls: {listed(model.controls)}. The horizon is "
        f"{number(problem.horizon)}, in {problem.intervals} intervals, and the discount rate is "
        f"{number(problem.discount)}. {constraints}{result.message}"
    ).replace("--", "-{}-")


def _tables(result: MethodComparison) -> Iterator[tuple[str, list[Row], dict[str, str], str]]:
    """The name, rows, columns and caption of each table that has anything to show."""
    summary, columns = summary_rows(result), summary_columns(result)
    columns = {name: form for name, form in columns.items() if name not in ("compile (s)", "share")}
    yield "comparison", summary, columns, (
        "Each method from the first start that leads to its best optimum. The residual is the "
        "share of the profit that could still be gained, to first order. Each computation of the "
        "model, or of one directional derivative, is an evaluation. Times leave out compiling."
    )  # fmt: skip
    if result.methods[0].grids:
        yield "refinement", list(refinement_rows(result)), REFINEMENT_COLUMNS, (
            "Refining the grid. The observed order of the profit, and its limit by Richardson's "
            "extrapolation, come from each grid and the two before it."
        )  # fmt: skip
    if len(result.methods[0].starts) > 1:
        columns = {"label": "", "starts": ",", "at best": ",", "share": ".0%", "start": ""}
        yield "starts", summary, columns, (
            f"The starts from which each method stops within {SAME_OPTIMUM:.2%} of the best "
            "profit, and the start that the other tables use."
        )  # fmt: skip
    if (best := result.reference) and (rows := largest_differences(result)):
        yield "differences", rows, DIFFERENCE_COLUMNS, (
            f"The control and the costate that differ most from those of {best.label}, as shares "
            f"of their size. The last columns say when they are over {VISIBLE:.0%} apart."
        )  # fmt: skip


def _latex_table(name: str, rows: list[Row], columns: dict[str, str], caption: str) -> str:
    """A long table goes on over several floats, and a wide one is shrunk to the line."""
    lines = [
        " & ".join(_cell(row[key], form) for key, form in columns.items()) + r" \\" for row in rows
    ]
    return "".join(
        _TABLE.format(
            name=f"{name}-{first}" if first else name,
            caption="Continued." if first else escaped(caption),
            alignment="".join("r" if form else "l" for form in columns.values()),
            header=" & ".join(escaped(heading(key).capitalize()) for key in columns),
            body="\n".join(lines[first : first + _ROWS_ON_A_PAGE]),
        )
        for first in range(0, len(lines), _ROWS_ON_A_PAGE)
    )


def _cell(value: object, form: str) -> str:
    if isinstance(value, str):
        return escaped(value.replace("_", " ") if value in _STATUSES else value)
    if (text := cell_text(value, form)) == "-":
        return "--"
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text.replace(",", "{,}"))
    return "$" + text.replace("%", r"\%").replace("inf", r"\infty") + "$"
