"""Options from a YAML file."""

from pathlib import Path
from typing import Any

import click

_MAX_BYTES = 2**20


def load_config(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Make the file's options the defaults of the command that is about to run.

    A key at the top applies to every command that has such an option. A section named after a
    command applies to that command, and wins.
    """
    if path is None:
        return
    commands = context.find_root().command.commands  # type: ignore[attr-defined]
    options = {name: _options(command) for name, command in commands.items()}
    settings = _read(path)
    shared = {key: value for key, value in settings.items() if key not in commands}
    _check_keys(shared, {key for known in options.values() for key in known}, path)
    for name in commands:
        settings[name] = _mapping(settings.get(name), f"{path}: the section {name!r}")
        _check_keys(settings[name], set(options[name]), path)
    own = options[str(context.command.name)]
    context.default_map = {
        str(own[key].name): _convert(own[key], value, f"{path}: {key}")
        for key, value in {**shared, **settings[context.command.name]}.items()
        if key in own and value is not None
    }


def _read(path: Path) -> dict[Any, Any]:
    import yaml

    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large to be a configuration. Give a YAML file of options.")
    try:
        # Every scalar stays text, as on the command line: a column may be called "no" or "010".
        return _mapping(yaml.load(path.read_bytes(), yaml.BaseLoader), str(path))
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path} is not UTF-8 text. Save it in that encoding.") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error


def _mapping(section: object, subject: str) -> dict[str, Any]:
    if not section:
        return {}
    if not isinstance(section, dict):
        raise ValueError(f"{subject} should hold lines of the form 'option: value'.")
    return {key.strip().lower().replace("_", "-"): value for key, value in section.items()}


def _options(command: click.Command) -> dict[str, click.Parameter]:
    return {
        flag.removeprefix("--"): parameter
        for parameter in command.params
        for flag in parameter.opts
        if flag.startswith("--") and flag != "--config"
    }


def _check_keys(section: dict[str, Any], known: set[str], path: Path) -> None:
    for key in section:
        if key not in known:
            raise ValueError(f"{path}: {key!r} is not an option. Use {', '.join(sorted(known))}.")


def _convert(option: click.Parameter, value: object, subject: str) -> object:
    values = value if isinstance(value, list) and option.multiple else [value]
    if not all(isinstance(each, str) for each in values):
        raise ValueError(
            f"{subject} takes {'a list of words' if option.multiple else 'one value'}."
        )
    if value in ("", "null", "~"):
        return () if option.multiple else None
    return values if option.multiple else value
