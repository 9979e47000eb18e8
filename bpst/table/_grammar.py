"""Parsing and validation of formulas.

formulaic passes each factor to ``eval``, and a saved fit contains its formula. So every factor is
first checked against an allowlist: columns, constants, arithmetic and the functions listed here.
"""

import ast
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any, NoReturn, cast

import numpy as np
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from .._checks import format_list
from .._checks.errors import FormulaError
from ..model.terms import TermInputType, get_formula_functions

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]*`) | (?P<q>\bQ\(\s*(?:'[^'\\]*'|"[^"\\]*")\s*\))
    | (?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) | (?P<name>[^\W\d][\w.]*) | (?P<other>.)""",
    re.X | re.S,
)
_ALIAS = re.compile(r"_col\d+_")
_FROM_R = {"as.factor": "C", "factor": "C", "pmin": "minimum", "pmax": "maximum", "ifelse": "where"}
_LITERALS = {"True": "True", "False": "False", "None": "None", "np.pi": "np.pi", "np.e": "np.e"}
_ELEMENTWISE = (
    "abs arccos arcsin arcsinh arctan ceil clip cos exp expm1 floor log log10 log1p log2 maximum "
    "minimum sign sin sqrt square tan tanh where"
)
_FORMULAIC = "C I bs cc center cr cs poly scale standardize Diff Helmert Poly Sum Treatment"
_CONTRASTS = "SAS diff helmert poly sum treatment"

OFFSET = "offset"
SLOPE, BY = "slope", "by"  # the keywords that name a further column of a penalized term
CONTEXT = {name: getattr(np, name) for name in _ELEMENTWISE.split()}
_CALLS = {
    *CONTEXT,
    "days",
    OFFSET,
    *(f"np.{name}" for name in CONTEXT),
    *(name for name in _FORMULAIC.split() if name in TRANSFORMS),
    *(f"contr.{name}" for name in _CONTRASTS.split()),
}
_CONSTANTS = {"np.pi", "np.e", "Diff", "Helmert", "Poly", "Sum", "Treatment"}
_CONSTANTS |= {name for name in _CALLS if name.startswith("contr.")}
_ALLOWED_NODES = ast.BinOp | ast.UnaryOp | ast.Compare | ast.List | ast.Tuple | ast.Constant
_OPERATORS = ast.operator | ast.unaryop | ast.cmpop | ast.Load
_BASIS_FUNCTIONS = ("poly", "bs", "cr", "cc", "cs")
_BASES = ("cr", "tp", "ps", "bs", "cc", "cp")  # mgcv's basis names, all read as a cubic spline
_FUNCTION_ROLES = {"C": "factor", "days": "date"}  # that a function gives to the columns inside it
_KEYWORD_ROLES = {SLOPE: "number", BY: "factor"}
_INPUT_ROLES = {
    TermInputType.LEVELS: "factor",
    TermInputType.TIME: "time",
    TermInputType.COVARIATE: "bare",
}
_ROLE_PRECEDENCE = ("date", "time", "factor", "bare", "number")  # the last one wins
_MAX_BASIS_SIZE = 100
_MAX_FORMULA_LENGTH = 20_000
_ONE_TILDE = "A formula is text with one ~, such as 'log(zinc) ~ elev', not {!r}."
_R_IDIOMS = (
    (r"[~+]\s*\.\s*($|[-+])", "name each covariate in place of the dot, and not the coordinates."),
    (r"\(\s*1\s*\|", "write a random intercept (1 | g) as re(g)."),
    (r"\(\s*[01]\s*\+[^()|]*\|", "write a random slope (1 + a | g) as re(g) + re(g, slope=a)."),
    (r"\bns\(", "write a natural spline as cr(x, df=4)."),
    (
        r"\b(te|ti|t2)\(",
        "there are no penalized tensor products. The surface over the coordinates is always there, "
        "and evolving(t, 'smooth') lets it change with time; for two other covariates, write bs(a, "
        "df=4) * bs(b, df=4), which is not penalized.",
    ),
    (r"^\s*~", "put the response before the ~. If each row is an event, use fit_events."),
    (r"\bre\([^()]*/", "write nested random intercepts as re(a) + re(a:b)."),
    (r"\bcbind\(", "give the proportion as the response, and the number of trials as weights."),
    (r"\bas\.numeric\(", "a column of numbers is used as such. For a date, write days(date)."),
)


class Aliases:
    """``text`` is the formula with safe identifiers, and ``columns`` maps each to its column.

    Python and formulaic would misread names such as ``yield``, ``area m²``, ``C`` or ``Intercept``.
    Each use of a column within one call also gets its own alias, since formulaic initializes the
    state of only one of two identical calls, as in ``I(center(a) * center(a))``. ``contrasts`` are
    names that are not columns after the first argument of a call.
    """

    def __init__(self, formula: str, contrasts: Collection[str]) -> None:
        self.columns: dict[str, str] = {}
        self.calls: list[str] = []
        self._spellings: dict[str, str] = {}
        self._aliases: dict[tuple[str, str, int], str] = {}
        self._uses: Counter[str] = Counter()  # of each column, within the outermost call
        self._brackets: list[bool] = []  # for each open bracket, whether it holds Python
        self.text = ""
        for token in _TOKEN.finditer(formula):
            self.text += self._rewrite_token(token, formula[token.end() :].lstrip(), contrasts)

    def _rewrite_token(self, token: re.Match[str], after: str, contrasts: Collection[str]) -> str:
        """Return the replacement of ``token``, given the text ``after`` it."""
        word, before, in_code = token.group(), self.text.rstrip(), any(self._brackets)
        if token.lastgroup == "quoted":
            return self._add_alias(word[1:-1], word if in_code else word[1:-1])
        if token.lastgroup == "q":
            name = word[2:-1].strip()[1:-1]
            return self._add_alias(name, f"Q({name!r})")
        if token.lastgroup == "name":
            if after.startswith("("):
                self.calls.append(_FROM_R.get(word, word))
                return self.calls[-1]
            python = self._to_python(word, before, after, contrasts) if in_code else None
            return python or self._add_alias(word, word)
        if word in "({":
            self._brackets.append(word == "{" or bool(re.search(r"\w$", before)))
        elif word in ")}" and self._brackets:
            self._brackets.pop()
            if not any(self._brackets):
                self._uses.clear()
        elif word == "^" and in_code and re.match(r"\(?\s*[-\d.]", after):
            return "**"  # R's power; between two conditions it stays Python's XOR
        return word

    @staticmethod
    def _to_python(word: str, before: str, after: str, contrasts: Collection[str]) -> str | None:
        """Return the Python spelling of a name inside a call, or None if it is a column."""
        if re.match(r"=[^=]", after) or (word in contrasts and before.endswith((",", "="))):
            return word
        if word in ("TRUE", "FALSE") and before.endswith("="):
            return word.title()
        follows_operator = re.search(r"[-+*/%&|<>=(,\[{]$", before)
        is_operand = follows_operator and re.match(r"[-+*/%^&|<>=!),\]}]", after)
        return _LITERALS.get(word, word if iskeyword(word) and not is_operand else None)

    def _add_alias(self, name: str, spelling: str) -> str:
        use = self._uses[name] if any(self._brackets) else 0
        self._uses[name] += any(self._brackets)
        alias = self._aliases.setdefault((name, spelling, use), f"_col{len(self._aliases)}_")
        self.columns[alias], self._spellings[alias] = name, spelling
        return f" {alias} "

    def restore(self, text: object) -> str:
        """Replace the aliases in a term name or a message with the user's spellings."""
        return _ALIAS.sub(lambda match: self._spellings.get(match[0], match[0]), str(text))


class NotAllowed(FormulaError):
    """The formula contains code outside the allowlist."""


class ParsedFormula:
    """A validated formula. ``lhs`` and ``rhs`` are formulaic's, with aliases for the columns.

    ``roles`` has the role of each column, and ``needs`` that of those on the right. It is "factor"
    inside ``C()`` or compared with text, "date" inside ``days()``, "time" for the times of a term,
    "bare" for a column that is a term by itself, and otherwise "number".
    """

    def __init__(self, formula: str) -> None:
        if not isinstance(formula, str) or len(formula) > _MAX_FORMULA_LENGTH:
            raise FormulaError(_ONE_TILDE.format(formula))
        self.aliases = aliases = Aliases(formula, _CONSTANTS)
        unquoted = re.sub(r"""'[^']*'|"[^"]*\"""", "''", aliases.text)
        if unquoted.count("~") != 1:
            raise FormulaError(_ONE_TILDE.format(formula))
        for pattern, advice in _R_IDIOMS:
            if re.search(pattern, unquoted):
                raise FormulaError(f"In {formula!r}: {advice}")
        # formulaic could tokenize quotes, backticks and comments differently from this check.
        is_ambiguous = re.search(r"`|'''|\"\"\"", aliases.text) or "#" in unquoted
        if is_ambiguous or set(aliases.calls) - _get_allowed_calls():
            raise _build_not_allowed_error(formula)
        # In a random effect, a:b lists two columns, and is not an interaction.
        random_effect = rf"\b({'|'.join(find_functions_by_input(TermInputType.LEVELS))})\([^()]*\)"
        text = re.sub(random_effect, lambda call: call.group().replace(":", ","), aliases.text)
        try:
            parsed: Any = Formula(text)
            self.lhs, self.rhs = parsed.lhs, parsed.rhs
            left, right = _list_expressions(self.lhs), _list_expressions(self.rhs)
        except (FormulaicError, SyntaxError, AttributeError, RecursionError) as error:
            reason = re.sub(r"\x1b\[[0-9;]*m|\n.*", "", aliases.restore(error))
            raise FormulaError(f"Cannot read the formula {formula!r}: {reason}") from None
        self._validate_special_terms(formula)
        #: For each term like varying(z), the main effect z. It is added if it was not written.
        self.means = {t: self._add_main_effect(t) for t in self.find_terms(TermInputType.COVARIATE)}
        self._add_by_factors()
        self.needs = self._assign_roles(right, "bare")
        left_roles = self._assign_roles(left, "number")
        self.roles, self.on_left = self._assign_roles(right, "bare", left_roles), list(left_roles)
        #: The only column on the left, or None if there are several.
        self.response_column = self.on_left[0] if len(self.on_left) == 1 else None

    def find_terms(self, *input_types: TermInputType) -> list[Term]:
        return [term for term in self.rhs if get_input_type(term) in input_types]

    def _validate_special_terms(self, formula: str) -> None:
        """Require each offset and penalized term to stand alone, with valid arguments."""
        terms = [term for term in self.rhs if get_term_function(term)]
        functions = [*get_formula_functions(), OFFSET]
        if len(terms) < sum(call in functions for call in self.aliases.calls):
            *others, last = (f"{function}()" for function in functions)
            raise FormulaError(
                f"In {formula!r}: {', '.join(others)} and {last} must each be a term of their own, "
                "once, on the right of the ~."
            )
        for term in terms:
            if reason := _find_argument_error(term):
                raise FormulaError(f"In {formula!r}: {reason}.")

    def _restore_name(self, term: Term) -> str:
        return self.aliases.restore(term).replace("`", "")

    def _add_main_effect(self, varying: Term) -> Term:
        """Return the main effect of a varying coefficient, and add it to ``rhs`` if missing."""
        argument, *_ = parse_call(varying).args
        code = ast.unparse(argument)
        *_, effect = Formula(code if isinstance(argument, ast.Name | ast.Call) else f"I({code})")
        terms = {self._restore_name(term): term for term in self.rhs}
        if (existing := terms.get(self._restore_name(effect))) is None:
            self.rhs = Formula([*self.rhs, effect])
        return existing or effect

    def _add_by_factors(self) -> None:
        """Add the main effect g for s(a, by=g), whose curves are centred, unless g already has a
        fixed or random effect."""
        for curve in self.find_terms(TermInputType.CURVE):
            for alias in (ast.unparse(k.value) for k in parse_call(curve).keywords if k.arg == BY):
                name = re.escape(self.aliases.columns[alias])
                pattern = rf"{name}|C\({name}(,.*)?\)|re\({name}\)"
                if not any(re.fullmatch(pattern, self._restore_name(term)) for term in self.rhs):
                    *_, effect = Formula(alias)
                    self.rhs = Formula([*self.rhs, effect])

    def find_columns_only_in(self, *functions: str) -> set[str]:
        """Return the columns of the right side that occur only in calls of ``functions``."""
        inside = _list_expressions(t for t in self.rhs if get_term_function(t) in functions)
        outside = _list_expressions(t for t in self.rhs if get_term_function(t) not in functions)
        slopes = {self.get_keyword_column(term, SLOPE) for term in self.rhs if get_input_type(term)}
        return self._assign_roles(inside).keys() - self._assign_roles(outside).keys() - slopes

    def get_keyword_column(self, term: Term, keyword: str) -> str | None:
        """Return the column that a penalized term passes as ``keyword``, if any."""
        values = (k.value for k in parse_call(term).keywords if k.arg == keyword)
        return next((self.aliases.columns.get(ast.unparse(value)) for value in values), None)

    def _assign_roles(
        self, expressions: list[str], role: str = "bare", initial: dict[str, str] | None = None
    ) -> dict[str, str]:
        roles = dict(initial or {})
        for code in expressions:
            _ExpressionValidator(code, self.aliases, roles).validate(role)
        return roles

    def validate_semantics(self) -> None:
        """Reject formulas that would evaluate, but not as intended. Loading a fit skips this."""
        for code in _list_expressions([*self.lhs, *self.rhs]):
            for node in ast.walk(ast.parse(code, mode="eval")):
                match node:
                    case ast.BinOp(a, ast.Add() | ast.Sub(), b) if all(map(_is_boolean, (a, b))):
                        raise FormulaError(
                            f"In {self.aliases.restore(code)}, conditions do not add as numbers. "
                            "Write 1 * (a > b) for each to count them, or join them with |."
                        )
                    case ast.keyword("bs", basis) if getattr(basis, "value", 0) not in _BASES:
                        raise FormulaError(
                            f"In {self.aliases.restore(code)}, there is no such basis. s() is a "
                            "cubic spline: omit bs, or write cyclic=True for a periodic one."
                        )
        # Outside a call, ^ crosses terms, which has no effect on a single one.
        top_level = self.aliases.text
        while (shorter := re.sub(r"\w\([^()]*\)|\{[^{}]*\}", "_", top_level)) != top_level:
            top_level = shorter
        if match := re.search(r"(_col\d+_)\s*(?:\^|\*\*)\s*(\d+)", top_level):
            name = self.aliases.restore(match[1])
            power = f"{name}^{match[2]}"
            raise FormulaError(f"In a formula, {power} means just {name}. Write I({power}).")


def _list_expressions(terms: Iterable[Term]) -> list[str]:
    factors = (factor for term in terms for factor in term.factors)
    return [factor.expr.strip() for factor in factors if factor.eval_method.value != "literal"]


def _get_allowed_calls() -> set[str]:
    return {*_CALLS, *get_formula_functions()}


def find_functions_by_input(input_type: TermInputType) -> list[str]:
    return [name for name, term in get_formula_functions().items() if term.input_type is input_type]


def get_term_function(term: Term) -> str | None:
    """Return the function that ``term`` calls, if it is an offset or a penalized term."""
    name, _, _ = str(term).partition("(")
    return name if name in (*get_formula_functions(), OFFSET) and len(term.factors) == 1 else None


def get_input_type(term: Term) -> TermInputType | None:
    """Return the input type of a penalized term, or None for any other term."""
    penalized = get_formula_functions().get(get_term_function(term) or "")
    return penalized.input_type if penalized else None


def parse_call(term: Term) -> ast.Call:
    """Return the syntax tree of a term that is a single call."""
    (factor,) = term.factors
    return cast(ast.Call, ast.parse(factor.expr, mode="eval").body)


def _find_argument_error(term: Term) -> str:
    """Describe the first invalid argument of ``term``, or return an empty string."""
    call, name, input_type = parse_call(term), get_term_function(term), get_input_type(term)
    keywords = {k.arg: getattr(k.value, "value", None) for k in call.keywords}
    if input_type is TermInputType.LEVELS and set(map(type, call.args)) != {ast.Name}:
        return f"{name}() takes the column that has the levels, or several as in {name}(a:b)"
    for keyword in call.keywords:
        if keyword.arg in _KEYWORD_ROLES and not isinstance(keyword.value, ast.Name):
            return f"{keyword.arg}= takes the name of one column, not an expression"
    if input_type is not TermInputType.CURVE:
        return f"{name}() takes a column first" if input_type and not call.args else ""
    if len(call.args) == 2 and keywords.get("bs") == "re":  # as mgcv writes one
        return "write a random slope as re(g, slope=a)"
    if len(call.args) == 2 and not all(isinstance(k, ast.Constant) for k in call.args[1:]):
        return (
            f"{name}() takes one covariate. The surface over the coordinates is always there; "
            "for two other covariates, write bs(a, df=4) * bs(b, df=4)"
        )
    if keywords.get("bs") == "re":  # as mgcv writes one
        return "write a random intercept as re(g)"
    if set(keywords) - {"k", "cyclic", "period", "bs", BY} or len(call.args) > 2:
        return f"{name}() takes only k, cyclic, period and by"
    return ""


def _is_boolean(node: ast.expr) -> bool:
    match node:
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor() | ast.Mult(), right):
            return _is_boolean(left) and _is_boolean(right)
        case ast.UnaryOp(_, operand):
            return _is_boolean(operand)
    return isinstance(node, ast.Compare)


def _build_not_allowed_error(code: str) -> NotAllowed:
    functions = format_list(sorted(name for name in _get_allowed_calls() if "." not in name), 60)
    return NotAllowed(
        f"{code!r} is not allowed in a formula. Terms may use columns, arithmetic and {functions}. "
        "For anything else, add a column."
    )


@dataclass
class _ExpressionValidator:
    """Checks one factor against the allowlist, and records the roles of its columns."""

    code: str
    aliases: Aliases
    roles: dict[str, str]

    def validate(self, role: str) -> None:
        try:
            tree = ast.parse(self.code, mode="eval").body
        except SyntaxError, RecursionError:
            self._reject()
        self._visit(tree, role)

    def _reject(self) -> NoReturn:
        raise _build_not_allowed_error(self.aliases.restore(self.code)) from None

    def _visit(self, node: ast.AST, role: str) -> bool:
        """Validate ``node``, give its columns ``role``, and return whether it has any."""
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in _CONSTANTS:
            return False
        if isinstance(node, ast.Name) and node.id in self.aliases.columns:
            column = self.aliases.columns[node.id]
            self.roles[column] = max(role, self.roles.get(column, role), key=_ROLE_PRECEDENCE.index)
            return True
        if isinstance(node, ast.Call):
            return self._visit_call(node)
        if not isinstance(node, _ALLOWED_NODES | _OPERATORS | ast.keyword):
            self._reject()
        children = list(ast.iter_child_nodes(node))
        has_text = any(isinstance(getattr(child, "value", None), str) for child in children)
        role = "factor" if isinstance(node, ast.Compare) and has_text else "number"
        has_column = self._visit_all(children, role)
        if isinstance(node, ast.BinOp) and not has_column and _is_expensive(node):
            self._reject()
        return has_column

    def _visit_all(self, nodes: Iterable[ast.AST], role: str) -> bool:
        return sum(self._visit(node, role) for node in nodes) > 0  # any() would stop early

    def _visit_call(self, node: ast.Call) -> bool:
        function, arguments = ast.unparse(node.func), [*node.args, *node.keywords]
        # ** could hide any keyword, out writes to its argument, and _state is formulaic's own.
        is_unsafe = any(k.arg in (None, "out") or k.arg[0] == "_" for k in node.keywords)
        if function not in _get_allowed_calls() or is_unsafe:
            self._reject()
        if function in _BASIS_FUNCTIONS:  # bound the memory of the basis
            sizes = [k.value for k in node.keywords if k.arg in ("df", "degree")] + node.args[1:2]
            allowed = (None, *range(_MAX_BASIS_SIZE + 1))
            if not all(isinstance(size, ast.Constant) and size.value in allowed for size in sizes):
                raise FormulaError(
                    f"In {self.aliases.restore(self.code)!r}, the degree or df must be a whole "
                    f"number up to {_MAX_BASIS_SIZE}."
                )
        role = _FUNCTION_ROLES.get(function, "number")
        if term := get_formula_functions().get(function):
            role = _INPUT_ROLES.get(term.input_type, role)
            for keyword in node.keywords:
                if keyword.arg in _KEYWORD_ROLES:
                    self._visit(keyword.value, _KEYWORD_ROLES[keyword.arg])
                    arguments.remove(keyword)
        return self._visit_all(arguments, role)


def _is_expensive(node: ast.BinOp) -> bool:
    """Return whether a constant expression could be huge, like 9 ** 9 ** 9 or a repeated string."""
    return any(
        isinstance(part, ast.Pow | ast.LShift | ast.List | ast.Tuple)
        or isinstance(getattr(part, "value", 0), str | bytes)
        for part in ast.walk(node)
    )
