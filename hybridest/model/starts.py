"""Prior means that are formulas: of the first inputs, and of where other states start."""

import graphlib
from typing import NamedTuple

from hybridest.documents import validate
from hybridest.errors import InputError, quote
from hybridest.formula.shaped import Nodes
from hybridest.model.declarations import shown
from hybridest.model.formulas import Formulas, filled, positions_in
from hybridest.model.schema import Prior


class Start(NamedTuple):
    """Formulas that use no state of their own or of a later start."""

    states: list[int]
    means: Nodes  # by state; the others stay as they are


def parse_starts(formulas: Formulas) -> list[Start]:
    declared, means = formulas.declared, dict[int, int]()
    states = declared.states.with_elements()
    for scope in declared.scopes:
        for name, prior in scope.table.initial.items():
            place = (*scope.place, "initial")
            if isinstance(prior, dict) and scope.aliases.get(name, name) in states:
                mean = validate(Prior, prior, shown((*place, name))).mean
                if isinstance(mean, str):
                    means |= formulas.by_state(scope, place, {name: mean}, False)
    needs = {k: positions_in(formulas.graph, [means[k]], "state") & means.keys() for k in means}
    order, starts = graphlib.TopologicalSorter(needs), []
    try:
        order.prepare()
    except graphlib.CycleError as error:
        names = (quote(declared.states.coordinates[k]) for k in reversed(error.args[1]))
        raise InputError(f"initial: the means go in a circle: {' uses '.join(names)}") from None
    while ready := sorted(order.get_ready()):
        starts.append(Start(ready, filled({k: means[k] for k in ready}, formulas.states)))
        order.done(*ready)
    return starts
