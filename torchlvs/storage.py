"""Files that are replaced whole or not at all, and that say which format they hold."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

StrPath = str | os.PathLike[str]


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    target = Path(path).resolve()  # write through a symbolic link, not over it
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file. Give a file's name.")
    # The suffix stays, because writers choose the file type by it.
    scratch = target.with_name(f".partial-{secrets.token_hex(4)}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_document(path: StrPath, kind: str, version: int, fields: Mapping[str, Any]) -> None:
    """Store `fields` as a JSON document of the format `torchlvs.<kind>`."""
    document = {"format": f"torchlvs.{kind}", "version": version, **fields}
    text = json.dumps(document, allow_nan=False)
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def read_document(path: StrPath, kind: str, newest_version: int) -> dict[str, Any]:
    """Read what `write_document` stored, refusing other files and newer versions."""
    remedy = f"Give the path of a {kind} that torchlvs saved."
    try:
        with Path(path).open("rb") as file:
            # A large file of another kind is refused without being read.
            opens_an_object = b"{" in file.read(64)
            file.seek(0)
            document = json.loads(file.read()) if opens_an_object else None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is cut short or is not a stored {kind}. {remedy}") from error
    if not isinstance(document, dict) or document.get("format") != f"torchlvs.{kind}":
        raise ValueError(f"{path} is not a stored {kind}. {remedy}")
    check_version(document.get("version"), newest_version, str(path))
    return document


def cause_of_damage(error: Exception) -> str:
    """What an error in reading stored fields says of them, without its own remedy."""
    return f"it lacks {error}" if isinstance(error, KeyError) else str(error).split(". ")[0]


def check_version(version: object, newest_version: int, subject: str) -> None:
    """Refuse stored state whose format version this release does not know."""
    if not isinstance(version, int) or not 1 <= version <= newest_version:
        raise ValueError(
            f"{subject} has format version {version!r}, and this torchlvs reads versions up to "
            f"{newest_version}. Upgrade torchlvs."
        )
