"""The source keeps to the map in CONTRIBUTING.md."""

import ast
import collections
import graphlib

from tests.conftest import ROOT
from twint_jax.mle.families import FAMILIES

# Each part may import itself and those on later lines. A module belongs to its longest match.
LAYERS = [
    ["__init__"],
    ["plot", "_scipy", "_arch", "sklearn"],
    ["_arch_distribution"],
    ["fitting.curve", "fitting.custom", "fitting.garch"],
    ["fitting.regression"],
    ["fitting.plain"],
    ["fitting.results"],
    ["fitting.inference"],
    ["fitting.estimators"],
    ["fitting.execution"],
    ["fitting.inputs"],
    ["distributions"],
    ["mle"],
    [f"mle.models.{name}" for name in ("plain", "regression", "multivariate")]
    + [f"mle.models.{name}" for name in ("curve", "custom", "garch")],
    ["mle.models.common"],
    ["mle.models.interface"],
    ["mle.families", "mle.tracing"],
    ["mle.optimize"],
    ["mle.core"],
    ["stats"],
    ["special"],
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
PACKAGE = ROOT / "twint_jax"
PATHS = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """Every module of ours, even if it is imported inside a function, or only for its types."""
    for node in ast.walk(ast.parse(path.read_text())):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        assert not getattr(node, "level", 0), f"{path} has a relative import"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for name in (prefix + alias.name for alias in node.names):
            package, _, name = name.partition(".")
            if package == "twint_jax":
                yield name if name in PATHS else name.rpartition(".")[0] or "__init__"


IMPORTS = {name: set(imported_by(path)) for name, path in PATHS.items()}


def part_of(module):
    return max((part for part in DEPTH if f"{module}.".startswith(f"{part}.")), key=len)


def links():
    return [(module, other) for module, others in IMPORTS.items() for other in others]


def test_imports_point_down():
    def is_allowed(part, other):
        return part == other or DEPTH[part] < DEPTH[other]

    assert [link for link in links() if not is_allowed(*map(part_of, link))] == []


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()  # which raises CycleError, and names the circle


def test_shared_code_knows_no_model():
    shared = tuple(f"fitting.{name}" for name in ("results", "inference", "estimators"))
    shared += ("fitting.execution", "fitting.inputs")
    shared += ("mle._solve", "mle._arguments", "mle._subnormal")
    for_all = ("mle.models.common", "mle.models.interface")
    of_models = [
        (a, b) for a, b in links() if b.startswith("mle.models") and not b.startswith(for_all)
    ]
    assert of_models and [link for link in of_models if link[0].startswith(shared)] == []


def test_execution_names_no_parameter():
    shapes = {name for entry in FAMILIES.values() for name in entry.declaration.shape_names}
    parameters = shapes | {"coef", "dispersion_coef", "loc", "scale", "scale_tril"}
    named = {
        (module, node.value)
        for module, path in PATHS.items()
        if module.startswith("fitting.execution")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and node.value in parameters
    }
    assert named == set()


def test_the_optimiser_knows_no_family():
    used = {part_of(other) for module, other in links() if module.startswith("mle.optimize")}
    assert used <= {"mle.optimize", "special"}


def test_no_folder_holds_more_than_twenty_files():
    counts = collections.Counter(path.parent for path in PATHS.values() if path.stem != "__init__")
    assert {folder.name: count for folder, count in counts.items() if count > 20} == {}
