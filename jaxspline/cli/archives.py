"""Finding the archives that a command is given: files, folders, collections and their members."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from jaxspline.cli import console
from jaxspline.cli.plan import SUFFIX, Found, Plan
from jaxspline.codec.collection.index import Index, is_zip
from jaxspline.codec.container.ranges import ranges
from jaxspline.errors import ArchiveError, InputError
from jaxspline.formats import files
from jaxspline.formats.output import leads_outside


class Finder:
    """Adds to a plan what it cannot search, and each archive that a collection has lost.

    Attributes:
        collections: Each that was given whole, and the SHA-256 of its archives if it lists them.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.collections = plan, dict[Index, dict[str, str] | None]()

    def find(self, inputs: Sequence[Path]) -> list[Found]:
        found, named = dict[tuple[Path, Path], Found](), set(inputs)
        for path, below, *_ in self.plan.expand(inputs, _survey, f"{SUFFIX} files"):
            try:
                found |= {each[:2]: each for each in self._inside(path, below, path in named)}
            except InputError as error:
                self.plan.failures.append(console.failure(path, error))
        return list(found.values())

    def _inside(self, path: Path, below: Path, named: bool) -> Iterator[Found]:
        """A path may lead into a collection, as `set.zip/ward/7.jspl` does."""
        file = next(filter(os.path.lexists, (path, *path.parents)), path) if named else path
        if (not named and path.suffix == SUFFIX) or not _is_zip(file):
            yield Found(path, below, (path,))
            return
        index, part = Index(file), path.relative_to(file)
        if index.searched:
            console.warn("warning", f"the index of {file} is damaged, so the file was searched")
        if not part.parts:
            self._note_losses(index)
        prefix = f"{part.as_posix()}/" * bool(part.parts)
        chosen = [k for k, name in enumerate(index.names) if f"{name}/".startswith(prefix)]
        if part.parts and not chosen:
            raise InputError(f"{file} has no archive {part.as_posix()}")
        for member in map(index.member, chosen):
            if leads_outside(member.name):
                problem = InputError(f"{file} has a member {member.name!r}, which is no safe path")
                self.plan.failures.append(console.failure(file, problem))
            else:
                inner = Path(member.name).parent.parts[len(part.parts) :]
                yield Found(file / member.name, below.joinpath(*inner), (file,), member)

    def _note_losses(self, index: Index) -> None:
        self.collections[index] = None
        try:
            self.collections[index] = listed = index.manifest()
        except ArchiveError as error:
            self.plan.failures.append(console.failure(index.file.name, error))
            return
        for name in (name for name in listed or () if name not in index.positions):
            path = f"{index.file.name}/{name}"
            self.plan.failures.append(console.failure(path, InputError(f"{path} is missing")))


def the_one_for(original: Path, record: str | None, path: Path) -> Found:
    """The archive at `path`, or the one in that collection that is named like the original."""
    found = Finder(plan := Plan()).find([path] if not path.is_dir() else [])
    if len(found) > 1:
        stem = files.record_name(original)
        endings = [f"/{n}{f'/{record}' if record else ''}{SUFFIX}" for n in (stem, original.name)]
        found = [each for each in found if each.path.as_posix().endswith(tuple(endings))]
    if len(found) == 1:
        return found[0]
    if path.is_dir():
        raise InputError(f"{path} is not a file")
    cause = f"{path} has {len(found)} archives named like {original}; name one as {path}/NAME.jspl"
    raise InputError(plan.failures[0]["error"] if plan.failures and not found else cause)


def _is_zip(path: Path) -> bool:
    with suppress(InputError):  # opening it as an archive will say what is wrong
        return is_zip(ranges(path))
    return False


def _is_collection(path: Path) -> bool:
    with suppress(InputError):
        return path.suffix.lower() == ".zip" and _is_zip(path) and bool(Index(path).names)
    return False


def _survey(folder: Path) -> files.Contents:
    passed: dict[Path, str] = {}
    unlisted: dict[Path, str] = {}
    found = files.walk(folder, passed, unlisted)
    paths = sorted(path for path in found if path.suffix == SUFFIX or _is_collection(path))
    folders = {path: why for path, why in passed.items() if os.path.isdir(path)}  # noqa: PTH112
    return files.Contents({path: [path] for path in paths}, folders, unlisted)
