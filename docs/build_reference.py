"""Write docs/reference.md from the docstrings: `make reference`."""

import ast
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import torchlvs

LIST_SECTIONS = ("Args", "Attributes", "Raises")


def signature(function: Any, name: str) -> str:
    """The parameters and defaults as written, which does not depend on any library's version."""
    arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    text = re.sub(r"^(self|cls)(, )?", "", ast.unparse(arguments))
    constants = inspect.unwrap(function).__globals__
    text = re.sub(r"(?<==)_[A-Z_]+", lambda found: repr(constants[found[0]]), text)
    return "\n".join(textwrap.wrap(f"{name}({text})", 96, subsequent_indent="    "))


def markdown(docstring: str) -> str:
    """Turn a Google-style docstring into Markdown."""
    parts = re.split(r"^(\w+):\n", inspect.cleandoc(docstring), flags=re.MULTILINE)
    blocks = [parts[0].strip()]
    for title, indented in zip(parts[1::2], parts[2::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title.startswith("Example"):
            blocks.append(f"```pycon\n{body}\n```")
        elif title in LIST_SECTIONS:
            items = re.sub(r"^([\w*]+): ", r"- `\1`: ", body, flags=re.MULTILINE)
            blocks.append(f"{title}:\n\n" + items.replace("\n    ", "\n  "))
        else:
            blocks.append(f"{title}: {body}")
    return re.sub(r":\w+:`~?|(?<!`)``(?!`)", "`", "\n\n".join(blocks))


def entry(name: str, subject: Any) -> list[str]:
    """A function, or a class with the members that it adds to its bases' interfaces."""
    blocks = [f"### `{name}`"]
    callee = subject.__init__ if inspect.isclass(subject) else subject
    if getattr(inspect.unwrap(callee), "__module__", "").startswith("torchlvs") and not hasattr(
        subject, "__dataclass_fields__"
    ):
        blocks.append(f"```text\n{signature(callee, name)}\n```")
    blocks.append(markdown(subject.__doc__))
    for member, value in vars(subject).items() if inspect.isclass(subject) else ():
        is_hook = member.startswith(("_", "on_")) or member in ("setup", "teardown", "extra_repr")
        if isinstance(value, property) and not is_hook:
            blocks += [f"#### `{name}.{member}`", markdown(value.__doc__)]
        elif inspect.isroutine(value) and not is_hook:
            method = getattr(subject, member)
            call = f"```text\n{signature(method, member)}\n```"
            blocks += [f"#### `{name}.{member}`", call, markdown(method.__doc__)]
    return blocks


def build() -> str:
    """The whole page."""
    blocks = [
        "# Reference",
        "These names are public, and all others internal. `make reference` builds this page.",
    ]
    modules = [getattr(torchlvs, name) for name in dir(torchlvs)]
    for module in [torchlvs, *filter(inspect.ismodule, modules)]:
        blocks += [f"## `{module.__name__}`", markdown(module.__doc__)]
        for name in module.__all__:
            blocks += entry(name, getattr(module, name))
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(build(), encoding="utf-8")
