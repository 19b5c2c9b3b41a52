"""Model formulas in mgcv's words: ``s()``, ``te()``, ``ti()``, linear terms, factors and ``offset()``."""

from dataclasses import dataclass

from crabspace.errors import suggest
from crabspace.stats.expressions import FACTORS, FUNCTIONS, Node, check_variable, parse

BASES = ("tp", "ts", "cr", "cs", "re")
_SETTINGS = {"s": ("k", "bs", "m", "by", "fx"), "te": ("k", "bs", "d", "by", "fx"), "ti": ("k", "bs", "d", "by", "fx")}
_FLAGS = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}
_MAX_LINEAR_TERMS = 256


@dataclass(frozen=True)
class Margin:
    """One basis: all of an ``s()``, or one direction of a tensor product."""

    variables: tuple[Node, ...]
    basis: str
    k: int | None
    order: int | None = None


@dataclass(frozen=True)
class Smooth:
    node: Node
    margins: tuple[Margin, ...]
    by: Node | None
    penalised: bool

    @property
    def kind(self) -> str:
        return self.node.value

    @property
    def variables(self) -> tuple[Node, ...]:
        return tuple(variable for margin in self.margins for variable in margin.variables)

    @property
    def label(self) -> str:
        by = f":{self.by.text}" if self.by else ""
        return f"{self.kind}({','.join(variable.text for variable in self.variables)}){by}"


@dataclass(frozen=True)
class Formula:
    text: str
    intercept: bool
    linear: tuple[tuple[Node, ...], ...]
    """Each linear term, as the variables that it multiplies."""
    smooths: tuple[Smooth, ...]
    offsets: tuple[Node, ...]

    @property
    def columns(self) -> list[str]:
        """The columns of data that the formula reads, in order of appearance."""
        nodes = [*self.offsets, *(node for term in self.linear for node in term)]
        for smooth in self.smooths:
            nodes += [*smooth.variables, *([smooth.by] if smooth.by else [])]
        return list(dict.fromkeys(name for node in sorted(nodes, key=lambda n: n.start) for name in node.columns))


def parse_formula(text: str) -> Formula:
    """Parse the right-hand side of a formula, or raise an error that points to the place.

    >>> parse_formula('s(size, bs="cr") + ti(size, phi) + log(depth)').columns
    ['size', 'phi', 'depth']
    """
    intercept = True
    linear: dict[frozenset[str], tuple[Node, ...]] = {}
    smooths: dict[str, Smooth] = {}
    offsets = []
    for added, node in _summands(parse(text), added=True):
        if node.kind == "number" and node.value in ("0", "1"):
            intercept = added == (node.value == "1")
        elif not added:
            node.refuse("only the intercept can be taken away, with '- 1'. Leave this term out.")
        elif node.kind == "call" and node.value in _SETTINGS:
            smooth = _smooth(node)
            if smooths.setdefault(smooth.label, smooth) is not smooth:
                node.refuse(f"{smooth.label} is in the formula twice. Keep one.")
        elif node.kind == "call" and node.value == "offset":
            if len(node.arguments) != 1 or node.keywords:
                node.refuse("offset() takes one variable.")
            offsets.append(check_variable(node.arguments[0]))
        else:
            for term in _products(node):
                linear.setdefault(frozenset(variable.text for variable in term), term)
    return Formula(text, intercept, tuple(sorted(linear.values(), key=len)), tuple(smooths.values()), tuple(offsets))


def _summands(node: Node, *, added: bool) -> list[tuple[bool, Node]]:
    if node.kind != "operator" or node.value not in "+-(":
        return [(added, node)]
    *first, last = node.arguments
    before = _summands(first[0], added=added) if first else []
    return before + _summands(last, added=added != (node.value == "-"))


def _products(node: Node) -> list[tuple[Node, ...]]:
    """Expand ``a*b`` into ``a``, ``b`` and ``a:b``."""
    if node.kind == "call" and node.value in _SETTINGS:
        node.refuse("a smooth can only be added. For an interaction use ti(), te() or by=.")
    if node.kind == "call" and node.value not in (*FUNCTIONS, *FACTORS):
        known = [*_SETTINGS, "offset", *FUNCTIONS, *FACTORS]
        node.refuse(f"'{node.value}' is not a word of the formula language. {suggest(node.value, known)}")
    if node.kind != "operator":
        return [(check_variable(node),)]
    if node.value not in "(+:*":
        node.refuse(f"arithmetic must stand inside I(), as in I({node.text}).")
    if node.value == "(":
        return _products(node.arguments[0])
    left, right = (_products(part) for part in node.arguments)
    if len(left) * len(right) > _MAX_LINEAR_TERMS:
        node.refuse("this makes too many interactions.")
    crossed = [tuple({variable.text: variable for variable in a + b}.values()) for a in left for b in right]
    return {"+": left + right, ":": crossed, "*": left + right + crossed}[node.value]


def _smooth(node: Node) -> Smooth:
    settings = node.keywords
    for key, value in settings.items():
        if key not in _SETTINGS[node.value]:
            value.refuse(f"{node.value}() has no setting '{key}'. {suggest(key, _SETTINGS[node.value])}")
    variables = tuple(check_variable(argument) for argument in node.arguments)
    if not variables:
        node.refuse(f"{node.value}() needs a variable, as in {node.value}(size).")
    if len({variable.text for variable in variables}) < len(variables):
        node.refuse("a variable appears twice in this smooth.")
    fixed = settings.get("fx")
    if fixed and fixed.text not in _FLAGS:
        fixed.refuse("expected TRUE or FALSE.")
    margins = _single_margin(node, variables) if node.value == "s" else _tensor_margins(node, variables)
    by = check_variable(settings["by"]) if "by" in settings else None
    return Smooth(node, margins, by, penalised=not (fixed and _FLAGS[fixed.text]))


def _single_margin(node: Node, variables: tuple[Node, ...]) -> tuple[Margin, ...]:
    settings = node.keywords
    basis = _basis(settings["bs"]) if "bs" in settings else "tp"
    if basis in ("cr", "cs") and len(variables) > 1:
        settings["bs"].refuse(f'"{basis}" smooths one variable. Use "tp", or te() for several.')
    if "m" in settings and basis not in ("tp", "ts"):
        settings["m"].refuse("m is the order of a thin-plate penalty, and this basis has none. Remove it.")
    k, order = (_whole(settings[key]) if key in settings else None for key in ("k", "m"))
    return (Margin(variables, basis, k, order),)


def _tensor_margins(node: Node, variables: tuple[Node, ...]) -> tuple[Margin, ...]:
    settings = node.keywords
    dimensions = [_whole(item) or 0 for item in _items(settings["d"])] if "d" in settings else [1] * len(variables)
    if sum(dimensions) != len(variables) or 0 in dimensions:
        settings["d"].refuse(f"d must add up to the number of variables, {len(variables)}.")
    count = len(dimensions)
    bases = [_basis(item) for item in _each(settings["bs"], count)] if "bs" in settings else ["cr"] * count
    ks = [_whole(item) for item in _each(settings["k"], count)] if "k" in settings else [None] * count
    margins = []
    for dimension, basis, k in zip(dimensions, bases, ks, strict=True):
        own, variables = variables[:dimension], variables[dimension:]
        usable = {"cr": "tp", "cs": "ts"}.get(basis, basis) if dimension > 1 else basis
        margins.append(Margin(own, usable, k or 5**dimension))
    return tuple(margins)


def _items(node: Node) -> tuple[Node, ...]:
    return node.arguments if node.kind == "call" and node.value == "c" else (node,)


def _each(node: Node, count: int) -> tuple[Node, ...]:
    items = _items(node)
    if len(items) not in (1, count):
        node.refuse(f"expected one value, or one for each of the {count} margins.")
    return items * (count // len(items))


def _basis(node: Node) -> str:
    # Bare words are accepted because a shell often strips the quotes.
    if node.kind not in ("string", "name") or node.value not in BASES:
        node.refuse(f"{node.text} is not a basis. Choose from: {', '.join(BASES)}.")
    return node.value


def _whole(node: Node) -> int | None:
    """A positive whole number, or None for mgcv's ways of asking for the default."""
    if node.text in ("-1", "NA"):
        return None
    if node.kind != "number" or not float(node.value).is_integer() or float(node.value) < 1:
        node.refuse("expected a positive whole number.")
    return int(float(node.value))
