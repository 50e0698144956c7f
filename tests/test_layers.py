"""Imports follow the layers of CONTRIBUTING.md, and the public names are the intended ones."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchlvs

PACKAGE = Path(torchlvs.__file__).parent
LAYERS = re.findall(
    r"^\| `(\w+)/?` \|", (PACKAGE.parent / "CONTRIBUTING.md").read_text("utf-8"), re.M
)
# Libraries that only some layers may import, besides torch and NumPy, which all may.
LIBRARIES = {
    "linalg": {"tqdm"},
    "plots": {"matplotlib"},
    "metrics": {"torchmetrics"},
    "embed": {
        "huggingface_hub",
        "PIL",
        "safetensors",
        "sentence_transformers",
        "tqdm",
        "transformers",
    },
    "callback": {"lightning", "tqdm"},
    "hf": {"accelerate", "transformers"},
}
FILES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def imported_modules(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def violations(layer, source):
    found = []
    for module in imported_modules(source):
        library, _, inside = module.partition(".")
        name = inside.split(".")[0]
        if library == "torchlvs":
            home = torchlvs._HOME_OF.get(name, name).split(".")[0]
            allowed = name in ("", "__version__") or LAYERS.index(home) <= LAYERS.index(layer)
        else:
            core = {"torch", "numpy", *sys.stdlib_module_names, *LIBRARIES.get(layer, ())}
            allowed = library in core or layer == "cli"
        if not allowed:
            found.append(module)
    return found


def test_every_file_imports_from_earlier_layers_only():
    found = {
        str(path): violations(path.relative_to(PACKAGE).parts[0].removesuffix(".py"), source)
        for path in FILES
        for source in [path.read_text("utf-8")]
    }
    assert {path: modules for path, modules in found.items() if modules} == {}


@pytest.mark.parametrize(
    "source", ["from torchlvs import RidgeHead", "import torchlvs.methods", "import lightning"]
)
def test_an_import_against_the_layers_is_caught(source):
    assert violations("pool", source)


def test_no_module_has_an_underscore_and_none_imports_a_name_that_has_one():
    private = re.compile(r"[./]_(?!_)")
    paths = [path.relative_to(PACKAGE.parent).as_posix() for path in FILES]
    imports = [name for path in FILES for name in imported_modules(path.read_text("utf-8"))]
    found = [
        name for name in paths + imports if name.startswith("torchlvs") and private.search(name)
    ]
    assert found == []


def test_importing_loads_only_what_is_used():
    code = """
import sys, torchlvs
assert "torch" not in sys.modules
torchlvs.select, torchlvs.RidgeHead, torchlvs.LeveragedVolumeSampler, torchlvs.plan, torchlvs.dpp
print({"lightning", "torchmetrics", "matplotlib", "polars", "click", "pandas"} & set(sys.modules))
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"
