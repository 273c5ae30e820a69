"""Running averages of formulas, and the checks that a model makes of its own estimate."""

from dataclasses import dataclass

from hybridest.errors import InputError, located, require
from hybridest.formula.graph import Symbol
from hybridest.formula.shaped import Nodes, Rotation, describe, nodes_of, total
from hybridest.model.declarations import shown
from hybridest.model.formulas import Formulas, InputPast
from hybridest.model.parts import PartEquations


@dataclass(frozen=True)
class Watched:
    chances: list[Symbol]  # by mode of a part
    averages: list[Symbol]
    values: Nodes  # what each averages
    seconds: list[float]
    failures: Nodes  # by check: one where it fails
    messages: list[str]
    pasts: dict[int, InputPast]  # by input

    def require_unused(self, formulas: Formulas, nodes: Nodes) -> None:
        used = formulas.graph.symbols(nodes)
        places = "only in a std, a noise, a check or an average, or in log_odds"
        if not used.isdisjoint(self.averages):
            raise InputError(f"averages: one may be used {places}")
        if not used.isdisjoint(symbol for past in self.pasts.values() for symbol in past):
            raise InputError(f"change() and interval() may be used {places}")


def parse_watched(formulas: Formulas, parts: list[PartEquations]) -> Watched:
    """Call it last: only these formulas may use a part's chances."""
    graph, scopes, chances = formulas.graph, formulas.declared.scopes, list[Symbol]()
    own_names: dict[str, dict[str, str]] = {"": {}}
    for part in parts:
        own, own_names[part.name] = [formulas.new_setting() for _ in part.modes], {}
        for number, mode in enumerate(part.shown_modes):
            shares = (graph.add(k) for k, one in zip(own, part.shown, strict=True) if one == number)
            if formulas.offer(f"p_{part.name}_{mode}", total(graph, shares)):
                own_names[part.name][f"p_{mode}"] = f"p_{part.name}_{mode}"
        chances += own
    watched = Watched(chances, formulas.averages, [], [], [], [], formulas.pasts)
    for scope in scopes:
        parser = formulas.parser(scope).with_aliases(own_names[scope.name] | scope.aliases)
        for name, average in scope.table.averages.items():
            with located(shown((*scope.place, "averages", name))):
                value = parser.value(average.value)
                require(
                    not isinstance(value, Rotation) and len(nodes_of(value)) == average.size,
                    f"the value is {describe(value)}, but the size is {average.size}",
                )
            watched.values.extend(nodes_of(value))
            watched.seconds.extend([average.time] * average.size)
        for name, check in scope.table.checks.items():
            with located(shown((*scope.place, "checks", name))):
                watched.failures.append(parser.truth(check.fails))
            watched.messages.append(f"{scope.name} {check.message}".strip())
    return watched
