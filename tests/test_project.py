"""The shape of the package, and the examples in its docstrings and docs."""

import ast
import doctest
import inspect
import re
import runpy
import shlex
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import gpuinv as gi
from gpuinv._cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    *("_base", "_backend", "_inversion", "_distributions", "_laws", "_io", "_queueing"),
    *("_timevarying", "_classic", "_report", "_cli"),
]
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


def layer(module):
    package = [*module.split("."), ""][1]
    return LAYERS.index(package) if package in LAYERS else len(LAYERS)


def imports():
    """Each module of the package, with each name that it imports."""
    for path in ROOT.glob("gpuinv/**/*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name(
                    "." * node.level + (node.module or ""), module.rpartition(".")[0]
                )
                yield from ((module, f"{source}.{alias.name}") for alias in node.names)


def test_imports_point_down_the_layers():
    inner = [(module, name) for module, name in imports() if name.startswith("gpuinv")]
    assert len(inner) > 100
    assert [(module, name) for module, name in inner if layer(name) > layer(module)] == []


@pytest.mark.parametrize("kind", ["modules", "folders"])
def test_no_imports_run_in_a_circle(kind):
    """Those for type checking count too. A folder and one within it may use each other."""
    modules = {module for module, _ in imports()}
    graph = defaultdict(set)
    for module, name in imports():
        source = name if name in modules else name.rpartition(".")[0]
        ends = [end if kind == "modules" else end.rpartition(".")[0] for end in (module, source)]
        if source in modules and not f"{max(ends)}.".startswith(f"{min(ends)}."):
            graph[ends[0]].add(ends[1])
    assert len(list(TopologicalSorter(graph).static_order())) > 20


def test_only_the_back_end_imports_an_accelerator():
    users = {
        module for module, name in imports() if name.partition(".")[0] in ("cupy", "numba", "torch")
    }
    assert {layer(module) for module in users} == {LAYERS.index("_backend")}


def test_only_the_intended_names_are_public():
    for module in (gi, gi.plot, gi.sequences):
        assert {name for name in vars(module) if name[0] != "_"} == set(module.__all__) - {
            "__version__"
        }


def test_every_numeric_constant_gives_its_reason():
    bare = []
    for path in ROOT.glob("gpuinv/**/*.py"):
        text = path.read_text(encoding="utf-8")
        for node in ast.parse(text).body:
            if isinstance(node, ast.Assign) and is_numeric(node.value):
                comment = text.splitlines()[node.lineno - 2]
                if ast.unparse(node.targets[0]).isupper() and not comment.startswith("#:"):
                    bare.append(f"{path.name}:{node.lineno}")
    assert bare == []


def is_numeric(node):
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
    return isinstance(node, ast.BinOp | ast.UnaryOp | ast.Tuple) and any(map(is_numeric, parts))


def test_the_equations_that_the_code_cites_exist():
    method = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    code = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("gpuinv/**/*.py"))
    cited = set(re.findall(r"\((\d+)\) in docs/method", code))
    assert cited
    assert cited <= set(re.findall(r"(?m)^\((\d+)\)", method))


def public_objects():
    found = {}
    for module in (gi, gi.plot, gi.sequences):
        for name in set(module.__all__) - {"__version__"}:
            found[getattr(module, name)] = name
            for member, value in inspect.getmembers(getattr(module, name), inspect.isroutine):
                function = getattr(value, "__func__", value)
                if member[0] != "_" and inspect.isfunction(function):
                    found[function] = function.__qualname__
    return {name: thing for thing, name in sorted(found.items(), key=lambda item: item[1])}


def run_examples(text, name, names):
    examples = doctest.DocTestParser().get_doctest(text, names, name, name, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=FLAGS).run(examples)
    assert not failed
    return attempted


@pytest.mark.parametrize("name", public_objects())
def test_each_public_name_has_an_example_that_runs(name, example_names, pyplot):
    assert run_examples(public_objects()[name].__doc__, name, example_names)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_types_in_the_glossary_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    glossary = text.partition("## Glossary")[2].partition("\n## ")[0]
    types = re.findall(r"`(\w+)", " ".join(re.findall(r"(?m)[^|]*\|$", glossary)))
    code = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("gpuinv/**/*.py"))
    defined = set(re.findall(r"(?m)(?:class |def |^)(\w+)", code))
    assert len(types) > 40
    assert set(types) - defined == {"float"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_and_links_of_a_page(page, tmp_path, monkeypatch, capsys, pyplot):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        assert not anchor or anchor in anchors(linked)
    if page.name == "reference.md":  # its examples are the docstrings', which run above
        return
    monkeypatch.chdir(tmp_path)
    text = text.replace("gpuinv/examples/", f"{ROOT.as_posix()}/gpuinv/examples/")
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert all(block.startswith(">>>") for block in blocks)
    run_examples("\n".join(blocks), page.name, {})
    for command in re.findall(
        r"gpuinv ((?:report|staff|tail|quantile) /.*)", text.replace("\\\n", "")
    ):
        assert main(shlex.split(command)) == 0
        assert not re.search("warning|error", capsys.readouterr().err)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_tables_of_a_page_are_whole(page):
    for paragraph in page.read_text(encoding="utf-8").split("\n\n"):
        if "|---|" in paragraph:
            rows = paragraph.strip().splitlines()
            assert all(row.startswith("|") and row.endswith("|") for row in rows), paragraph
            assert len({row.count("|") for row in rows}) == 1, paragraph


def test_the_figures_are_drawn(tmp_path):
    runpy.run_path(str(ROOT / "docs" / "figures.py"))["draw"](tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_no_two_classes_share_a_name():
    code = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("gpuinv/**/*.py"))
    names = re.findall(r"(?m)^class _?(\w+)", code)
    assert {name for name in names if names.count(name) > 1} == set()


def test_no_constant_is_bound_twice():
    for path in Path(gi.__file__).parent.rglob("*.py"):
        body = ast.parse(path.read_text(encoding="utf-8")).body
        targets = [t for node in body if isinstance(node, ast.Assign) for t in node.targets]
        names = [n.id for target in targets for n in ast.walk(target) if isinstance(n, ast.Name)]
        assert len(names) == len(set(names)), path
