"""Running averages of formulas, and the checks that a model makes of its own estimate."""

from dataclasses import dataclass

from hybridest.errors import InputError, located
from hybridest.formula.graph import Symbol
from hybridest.formula.shaped import Nodes, total
from hybridest.model.declarations import shown
from hybridest.model.formulas import Formulas
from hybridest.model.parts import PartEquations


@dataclass(frozen=True)
class Watched:
    chances: list[Symbol]  # by mode of a part
    averages: list[Symbol]
    values: Nodes  # what each averages
    seconds: list[float]
    failures: Nodes  # by check: one where it fails
    messages: list[str]

    def require_unused(self, formulas: Formulas, nodes: Nodes) -> None:
        if not formulas.graph.symbols(nodes).isdisjoint(self.averages):
            raise InputError(
                "averages: one may be used only in a std, a noise, a check or an average"
            )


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
    watched = Watched(chances, formulas.averages, [], [], [], [])
    for scope in scopes:
        parser = formulas.parser(scope).with_aliases(own_names[scope.name] | scope.aliases)
        for name, average in scope.table.averages.items():
            with located(shown((*scope.place, "averages", name))):
                watched.values.append(parser.formula(average.value))
            watched.seconds.append(average.time)
        for name, check in scope.table.checks.items():
            with located(shown((*scope.place, "checks", name))):
                watched.failures.append(parser.truth(check.fails))
            watched.messages.append(f"{scope.name} {check.message}".strip())
    return watched
