"""`jaxfish fit --stock all`."""

import collections
from typing import Any

import numpy as np

from jaxfish.cli.catch_options import Reader
from jaxfish.cli.output import Output
from jaxfish.core.errors import InputError
from jaxfish.core.text import rounded, table
from jaxfish.fitting.stocks import ESTIMATES, fit_stocks
from jaxfish.io.catches import read_stocks


def fit_all(read: Reader, settings: dict[str, Any], output: Output) -> int:
    """Fit each stock of a table. Each has its own status, and one fit is enough for exit 0."""
    rows = fit_stocks(dict(read_stocks(*read.paths, **read.keywords)), **settings)
    counts = collections.Counter(row["status"] for row in rows)
    if set(counts) == {"invalid_input"}:
        raise InputError(
            f"no stock could be fitted. The first, {rows[0]['stock']!r}: {rows[0]['message']}"
        )

    def cells(row: dict[str, Any], name: str) -> list[float]:
        return [row.get(name, np.nan), *row.get("intervals", {}).get(name, (np.nan, np.nan))]

    def remarks(row: dict[str, Any]) -> str:
        return " ".join(row.get("warnings", [row["message"]]))

    headers = [f"{name}{end}" for name in ESTIMATES for end in ("", " 2.5%", " 97.5%")]
    output.table(
        "stocks",
        ["stock", "status", *headers, "remarks"],
        (
            [
                row["stock"],
                row["status"],
                *(x for n in ESTIMATES for x in cells(row, n)),
                remarks(row),
            ]
            for row in rows
        ),
    )
    shown = [
        [row["stock"], row["status"] + ", with warnings" * bool(row.get("warnings"))]
        + [
            "{} ({} to {})".format(*(rounded(x) for x in cells(row, name))) if name in row else ""
            for name in ESTIMATES
        ]
        for row in rows
    ]
    message = f"Of {len(rows)} stocks: " + ", ".join(f"{n} {label}" for label, n in counts.items())
    lines = [message, "", table(["stock", "status", "MSY", "B/Bmsy", "F/Fmsy"], shown), ""]
    lines += [f"{row['stock']}: {remarks(row)}" for row in rows if remarks(row)]
    status = "converged" if set(counts) == {"converged"} else "not_converged"
    record = {"status": status, "message": message, "stocks": rows}
    return output.finish("\n".join(lines).rstrip(), record, ok="converged" in counts)
