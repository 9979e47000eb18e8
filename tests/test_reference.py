"""Every public function and method documents its parameters and its result."""

import ast
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import pytest
import surface

PAGES = "".join(p.read_text("utf-8") for p in Path(__file__).parents[1].glob("docs/reference/*.md"))
PUBLIC = {
    f"{title}.{name}": getattr(module, name)
    for title in surface.MODULES.replace("bpst.cli", "").split()
    for module in [importlib.import_module(title)]
    for name in [*module.__all__, *(["BPSTRegressor"] if title == "bpst" else [])]
}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}


def callables():
    """Functions, the classes that users make with arguments, and the methods that are shown."""
    yield from ((name, value) for name, value in PUBLIC.items() if inspect.isfunction(value))
    for name, cls in CLASSES.items():
        only_returned = re.search(rf"autoclass:: ({name}|{cls.__name__})\(\)", PAGES)
        if not (only_returned or issubclass(cls, Warning)) and inspect.signature(cls).parameters:
            yield name, cls
        if name.startswith(
            ("bpst.families", "bpst.penalties")
        ):  # their methods are the package's own
            continue
        owners = [base for base in cls.__mro__ if base.__module__.startswith("bpst")]
        for key in {key: None for base in owners for key in vars(base)}:
            member = getattr(cls, key, None)
            shown = key == "__call__" or not key.startswith(("_", "set_"))
            if (
                shown
                and (inspect.isfunction(member) or inspect.ismethod(member))
                and inspect.getdoc(member)  # Sphinx shows an inherited docstring too
            ):
                yield f"{name}.{key}", member


CALLABLES = dict(callables())


@pytest.mark.parametrize("name", CALLABLES)
def test_docstring_is_complete(name):
    value = CALLABLES[name]
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(value.__doc__), flags=re.M)
    sections, signature = dict(zip(parts[::2], parts[1::2], strict=True)), inspect.signature(value)
    expected = [key for key in signature.parameters if key not in ("self", "unknown")]
    is_method = name.rpartition(".")[0] in CLASSES
    if sections.keys() <= {"Examples"}:  # prose must name each parameter
        assert all(f"``{key}``" in value.__doc__ for key in expected)
        return
    entry = r"^(?:\*\*(\w+)|(\w+) : \S.*)\n    \S"  # a name, its type, and a description
    found = re.findall(entry, sections.get("Parameters", ""), re.M)
    assert ["".join(names) for names in found] == expected
    if not inspect.isclass(value) and signature.return_annotation not in (None, "None"):
        assert re.match(r"\S.*\n    \S", sections["Returns"])
    assert is_method or ">>> " in sections["Examples"]  # pytest runs every example


@pytest.mark.parametrize("name", CLASSES)
def test_no_attribute_has_a_colon_that_sphinx_would_read_as_a_type(name):
    (tree,) = ast.parse(textwrap.dedent(inspect.getsource(CLASSES[name]))).body
    texts = [
        after.value.value
        for before, after in zip(tree.body, tree.body[1:], strict=False)
        if isinstance(before, ast.AnnAssign | ast.Assign) and isinstance(after, ast.Expr)
    ]
    texts += [
        ast.get_docstring(node) or ""
        for node in tree.body
        if isinstance(node, ast.FunctionDef)
        and any("property" in ast.unparse(decorator) for decorator in node.decorator_list)
    ]
    first_lines = [re.sub(r"(:\w+:)?`+[^`]*`+", "", text.partition("\n")[0]) for text in texts]
    assert not [line for line in first_lines if ":" in line]


def test_no_page_lists_members_since_the_default_of_showing_all_would_override_the_list():
    assert not re.search(r":members: \w", PAGES)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_name_is_on_a_page(name):
    module, _, own = name.rpartition(".")
    whole_module = re.search(rf"automodule:: {module}\n(?!\s+:no-members:)", PAGES)
    assert own == "__version__" or whole_module or re.search(rf":: ({name}|{own})\b", PAGES)
