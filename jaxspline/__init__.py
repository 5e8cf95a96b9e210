"""Batched free-knot B-spline fitting in JAX, and an ECG compressor built on it.

Names are imported on first use, so that decoding and the command line start without JAX.
"""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxspline.codec import Beats as Beats
    from jaxspline.codec import SignalLossWarning as SignalLossWarning
    from jaxspline.codec import UnitWarning as UnitWarning
    from jaxspline.codec import compress as compress
    from jaxspline.codec import compress_many as compress_many
    from jaxspline.codec import decompress as decompress
    from jaxspline.codec import decompress_many as decompress_many
    from jaxspline.codec import open_archive as open_archive
    from jaxspline.codec import open_collection as open_collection
    from jaxspline.codec import read_beats as read_beats
    from jaxspline.errors import ArchiveError as ArchiveError
    from jaxspline.errors import InputError as InputError
    from jaxspline.fitting.api import fit as fit
    from jaxspline.fitting.api import fit_auto as fit_auto
    from jaxspline.fitting.api import fit_many as fit_many
    from jaxspline.fitting.api import fit_shared as fit_shared
    from jaxspline.fitting.api import fit_thorough as fit_thorough
    from jaxspline.fitting.objective import varpro_gradient as varpro_gradient
    from jaxspline.fitting.objective import varpro_loss as varpro_loss
    from jaxspline.fitting.prediction import foba_errors as foba_errors
    from jaxspline.fitting.prediction import predict_knots as predict_knots
    from jaxspline.fitting.result import Fit as Fit
    from jaxspline.fitting.result import Status as Status
    from jaxspline.fitting.steps import LMState as LMState
    from jaxspline.fitting.steps import lm_init as lm_init
    from jaxspline.fitting.steps import lm_step as lm_step
    from jaxspline.formats import read as read
    from jaxspline.formats import read_many as read_many
    from jaxspline.formats import write as write
    from jaxspline.inference import StandardErrors as StandardErrors
    from jaxspline.inference import derivatives_valid as derivatives_valid
    from jaxspline.inference import standard_errors as standard_errors
    from jaxspline.knots.jupp import jupp_inverse as jupp_inverse
    from jaxspline.knots.jupp import jupp_transform as jupp_transform
    from jaxspline.recording import Annotation as Annotation
    from jaxspline.recording import Channel as Channel
    from jaxspline.recording import Recording as Recording
    from jaxspline.splines.spline import Spline as Spline

__version__ = "0.1.0"
# Source files that are newer than this may differ from the code that is running.
_IMPORTED_AT = time.time()

_EXPORTS = {
    "codec": (
        "Beats",
        "SignalLossWarning",
        "UnitWarning",
        "compress",
        "compress_many",
        "decompress",
        "decompress_many",
        "open_archive",
        "open_collection",
        "read_beats",
    ),
    "errors": ("ArchiveError", "InputError"),
    "fitting.api": ("fit", "fit_auto", "fit_many", "fit_shared", "fit_thorough"),
    "fitting.objective": ("varpro_gradient", "varpro_loss"),
    "fitting.prediction": ("foba_errors", "predict_knots"),
    "fitting.result": ("Fit", "Status"),
    "fitting.steps": ("LMState", "lm_init", "lm_step"),
    "formats": ("read", "read_many", "write"),
    "inference": ("StandardErrors", "derivatives_valid", "standard_errors"),
    "knots.jupp": ("jupp_inverse", "jupp_transform"),
    "recording": ("Annotation", "Channel", "Recording"),
    "splines.spline": ("Spline",),
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
