"""How a log was understood."""

from typing import Any

import numpy as np

from hybridest_nodes.tables.dates import as_text
from hybridest_nodes.tables.table import Table

GAP_IN_INTERVALS = 5


def describe(table: Table) -> dict[str, Any]:
    """Rows include those with missing values or repeated times."""
    details = []
    for k, (name, column) in enumerate(zip(table.names, table._columns, strict=True)):
        is_time = k in table._time_positions
        detail: dict[str, object] = {
            "name": name,
            "kind": "time" if is_time else "text" if column.fault else "number",
        }
        if column.fault and not is_time:
            detail["first_text"] = column.fault
        elif not column.fault:
            known = column.given[~np.isnan(column.given)]
            detail |= {"missing": len(table) - len(known)}
            detail |= {"min": float(known.min()), "max": float(known.max())} if len(known) else {}
        details.append(detail)
    found = {
        "rows": len(table),
        "columns": table.names,
        "encoding": None,
        "separator": None,
        **table.facts,
    }
    return found | _timing(table) | {"details": details}


def _timing(table: Table) -> dict[str, object]:
    blank: dict[str, object] = dict.fromkeys(
        ("start", "end", "span", "rate", "gaps", "time_problem")
    )
    if not table.has_time:
        return blank | {"time_problem": table._time.fault}
    t = table.t[np.isfinite(table.t)]
    steps = np.diff(t)
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else np.nan
    first, last = table.origin + float(t.min()), table.origin + float(t.max())
    return blank | {
        "start": first,
        "end": last,
        "dates": [as_text(first), as_text(last)] if table.facts["dated"] else None,
        "span": float(np.ptp(t)),
        "rate": 1 / usual,
        "gaps": int(np.sum(steps > GAP_IN_INTERVALS * usual)),
        "longest_gap": float(steps.max(initial=0)),
        "repeated_times": int(np.sum(steps == 0)),
        "steps_back": int(np.sum(steps < 0)),
        "rows_without_time": len(table) - len(t),
    }
