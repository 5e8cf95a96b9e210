"""The library's messages name arguments; the command's name flags."""

import re

_ARGUMENTS = (
    "axes", "channels", "columns", "decimal", "encoding", "end", "force", "fs", "jobs", "knots",
    "max_error", "prd", "prdn", "record", "rms", "salvage", "start", "transpose", "unit",
    "variable",
)  # fmt: skip
_FLAGS = {name: "--" + name.replace("_", "-") for name in _ARGUMENTS} | {"path": "-o"}
_MENTION = re.compile(rf"`({'|'.join(_FLAGS)})(?:=([^`]*))?`")


def as_flags(message: str) -> str:
    """`message` with `fs` as --fs, `force=True` as --force and `axes='a,b'` as --axes a,b."""

    def respell(mention: re.Match[str]) -> str:
        flag, value = _FLAGS[mention[1]], mention[2]
        return flag if value in (None, "True") else flag + " " + value.strip("'\"")

    return _MENTION.sub(respell, message)
