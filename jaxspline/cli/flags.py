"""The library's messages name arguments; the command's name flags."""

import re

_ARGUMENTS = (
    "axes", "bounds", "channels", "columns", "decimal", "degree", "encoding", "end", "end_slopes",
    "fixed_knots", "force", "fs", "jobs", "knots", "loss", "loss_scale", "max_error", "periodic",
    "prd", "prdn", "record", "rms", "salvage", "shape", "start", "transpose", "unit", "variable",
)  # fmt: skip
_FLAGS = {name: "--" + name.replace("_", "-") for name in _ARGUMENTS}
_FLAGS |= {"n_knots": "--knots", "path": "-o"}
_MENTION = re.compile(rf"`({'|'.join(_FLAGS)})(?:=([^`]*))?`")


def as_flags(message: str) -> str:
    """`message` with `fs` as --fs, `force=True` as --force and `axes='a,b'` as --axes a,b."""

    def respell(mention: re.Match[str]) -> str:
        flag, value = _FLAGS[mention[1]], mention[2]
        return flag if value in (None, "True") else flag + " " + value.strip("'\"")

    return _MENTION.sub(respell, message)
