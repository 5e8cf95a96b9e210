"""Calling other projects' readers, whose failures become errors and whose warnings become notes."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxspline.errors import InputError
from jaxspline.formats.metadata import one_line

# Python has one set of warning filters for all threads, so only one at a time may replace them.
_CATCHING = threading.RLock()


@contextmanager
def parsing(source: object, kind: str) -> Iterator[None]:
    """A block in which a library reads `source`."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except MemoryError as error:
        raise InputError(f"{source} is damaged, or needs more memory than there is") from error
    except Exception as error:  # a damaged file can make a parser raise anything
        cause = one_line(str(error))[:200] or type(error).__name__
        raise InputError(f"{source} cannot be read as {kind}: {cause}") from error


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """A list that gets this thread's warnings to the user. Other threads' are shown as usual."""
    said, thread = list[str](), threading.get_ident()
    with _CATCHING, warnings.catch_warnings(action="always"):
        show = warnings.showwarning

        def catch(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            text = one_line(str(message))[:300]
            if threading.get_ident() != thread:
                show(message, category, *rest, **more)
            elif issubclass(category, UserWarning) and text not in said:
                said.append(text)

        warnings.showwarning = catch
        yield said
