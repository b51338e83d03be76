"""What earlier runs found in the files, so that one which has not changed is not opened again."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from pydantic import ConfigDict, TypeAdapter

from rayforecast.data.readers.files import SourceFile

T = TypeVar("T")
R = TypeVar("R")
_SETTLED_SECONDS = 2


class FileMemo:
    """Results as JSON, each under a digest of its file's name, size and time, and of the question asked."""

    def __init__(self, earlier: dict[str, str] | None = None) -> None:
        """Without `earlier` results, not even none, it remembers nothing."""
        self.earlier = earlier
        self.used: dict[str, str] = {}
        """The results that this run recalled or found."""
        self._versions: dict[str, SourceFile] = {}

    def note(self, files: Iterable[object]) -> None:
        """Take in a listing. The files of a lakehouse table are left out: their rows change without them."""
        for file in files if self.earlier is not None else []:
            # Where times are whole seconds, a file that was only just written may change again unnoticed.
            if isinstance(file, SourceFile) and (
                file.modified % 1 or (file.modified and file.modified < time.time() - _SETTLED_SECONDS)
            ):
                self._versions[file.uri] = file

    def key(self, uri: str, *question: object) -> str | None:
        """None if nothing can be remembered of the file."""
        if uri not in self._versions:
            return None
        return hashlib.sha256(ascii((self._versions[uri], question)).encode()).hexdigest()[:32]

    def recall(self, key: str | None, kind: Any) -> Any:
        """The result of type `kind`, or None."""
        if key is None or (text := self.used.get(key) or (self.earlier or {}).get(key)) is None:
            return None
        with suppress(ValueError):
            result = _adapter(kind).validate_json(text)[0]
            self.used[key] = text
            return result
        return None

    def keep(self, key: str | None, kind: Any, result: object) -> None:
        """A result that JSON cannot hold exactly is not kept."""
        with suppress(ValueError):
            if key and _adapter(kind).validate_json(text := _adapter(kind).dump_json([result])) == [result]:
                self.used[key] = text.decode()

    def each(
        self,
        items: Sequence[T],
        keys: Sequence[str | None],
        kind: Any,
        find: Callable[[list[T]], Iterable[R]],
        lasting: Callable[[R], bool] = lambda _: True,
    ) -> list[R]:
        """A result for each item. `find` is given those that have none yet."""
        results = [self.recall(key, kind) for key in keys]
        missing = [place for place, result in enumerate(results) if result is None]
        for place, result in zip(missing, find([items[i] for i in missing]) if missing else [], strict=True):
            results[place] = result
            if lasting(result):
                self.keep(keys[place], kind, result)
        return results


@cache
def _adapter(kind: Any) -> TypeAdapter[list[Any]]:
    return TypeAdapter(list[kind], config=ConfigDict(arbitrary_types_allowed=True))
