"""The reference lists the public names, and all that release 0.1.0 listed still works."""

import inspect
import json
import re
import runpy
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import torchlvs

SAMPLES = Path(__file__).parent / "samples"
RELEASED = json.loads((SAMPLES / "interface-0.1.0.json").read_text())


def test_the_reference_lists_every_public_name_and_no_other():
    page = (SAMPLES.parent.parent / "docs/reference.md").read_text("utf-8")
    modules = [torchlvs, *(getattr(torchlvs, name) for name in torchlvs._SUBPACKAGES)]
    public = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    assert sorted(re.findall(r"^::: ([\w.]+)", page, re.MULTILINE)) == sorted(public)


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_path_fields_arguments_and_defaults(name):
    (module, _, dotted), released = name.partition(":"), RELEASED[name]
    subject = reduce(getattr, dotted.split("."), import_module(module))
    if "path" in released:
        home, _, attribute = released["path"].rpartition(".")
        assert getattr(import_module(home), attribute) is subject
    if "fields" in released:
        fields = [field for field in subject.__dataclass_fields__ if field in released["fields"]]
        assert fields == released["fields"]
    if "parameters" in released:
        now = [
            [p.name, p.kind.name, None if p.default is p.empty else described(p.default)]
            for p in inspect.signature(subject).parameters.values()
        ]
        required = {name for name, _, default in released["parameters"] if default is None}
        # An argument that was required may have gained a default.
        now = [[name, kind, None if name in required else default] for name, kind, default in now]
        by_position = [one for one in released["parameters"] if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(by_position)] == by_position
        assert all(one in now for one in released["parameters"])
        assert all(one in released["parameters"] for one in now if one[2] is None)


def described(default):
    return getattr(default, "__name__", repr(default))


@pytest.mark.parametrize("program", sorted(SAMPLES.glob("programs-0.1.0/*")), ids=lambda p: p.stem)
def test_the_released_manuals_programs_run(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(program), run_name="__main__")
