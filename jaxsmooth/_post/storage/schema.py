"""The type of each saved field. Whether the fields agree is for `agreement.py`."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsmooth._fit.status import Status
from jaxsmooth._frames.formula.steps import FUNCTIONS, OPERATORS, TRANSFORMS
from jaxsmooth._model.families.built_in import FAMILIES
from jaxsmooth._post.storage import fields


def _text(value: object) -> bool:
    return isinstance(value, str)


def _flag(value: object) -> bool:
    return isinstance(value, bool)


def _whole(value: Any) -> bool:
    return type(value) is int and abs(value) < 2**100  # a time in nanoseconds can pass 2^63


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**62


def _real(value: Any) -> bool:
    return isinstance(value, float) or (_whole(value) and abs(value) < 2**53)


def _finite(value: Any) -> bool:
    return _real(value) and math.isfinite(value)


def _positive(value: Any) -> bool:
    return _finite(value) and value > 0


def _reals(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == np.float64


def _finites(value: Any) -> bool:
    return _reals(value) and bool(np.isfinite(value).all())


def _integers(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype in (np.int32, np.int64)


def _signs(value: Any) -> bool:
    return _integers(value) and bool(((value >= -1) & (value <= 1)).all())


def _labels(value: object) -> bool:
    if not isinstance(value, np.ndarray) or value.ndim != 1 or not len(value):
        return False
    return value.dtype.kind != "U" or value.view(np.uint32).max() <= sys.maxunicode


def _among(*allowed: object) -> Callable[[object], bool]:
    return lambda value: any(type(value) is type(own) and value == own for own in allowed)


def _named(kind: object) -> list[object]:
    return [{"name": _text, "value": kind}]


# A dict has these keys, a list any number of such items, and a tuple that or else null. A key
# that ends in a question mark may be absent.
_STEP = {
    "op": _among("column", "number", "negative", "polynomial", *FUNCTIONS, *OPERATORS),
    "text": _text,
    "constants": [_finite],
}
_NUMBER = {
    "column": _text,
    "call": (_among(*TRANSFORMS),),
    "kind": _among("number", "time", "duration"),
    "origin": _whole,
    "zone": (_text,),
    **dict.fromkeys(("lower", "upper", "mean"), _finite),
    "steps?": [_STEP],
}
_MARGIN = {
    "kind": _among("cubic", "exp", "periodic", "thin_plate", "linear", "factor"),
    "name": _text,
    "variables": [_text],
    "knots": (_finites,),
    "theta": (_finite,),
    "period": (_positive,),
    "center": _finite,
    "coding": (_among("treatment", "orthonormal", "full"),),
    "df?": _positive,
    "centers?": [_finite],
}
_EFFECT = {
    "name": _text,
    "columns": [_text],
    "n_groups": _count,
    "keys": (_integers,),
    "intercept": _flag,
    "correlated": _flag,
    "center": (_finites,),
    "by": (_text,),
    "classes": (_integers,),
    "slopes": [[_MARGIN]],
}
_BLOCK = {"n": _count, "positions": (_integers,), "codes": _named(_integers)}
_DOCUMENT = {
    "model": {
        "formula": _text,
        "response": _text,
        "offsets": [_text],
        "weights": (_text,),
        "numbers": _named(_NUMBER),
        "levels": _named(_labels),
        "margins": [_MARGIN],
        "parts": [{"term": _text, "margins": [_count]}],
        "effects": [_EFFECT],
        "intercept?": _flag,
    },
    "criterion": {"name": _among(*fields.CRITERIA), "tuned": _flag},
    "input": {
        **dict.fromkeys(("rows", "dropped", "weightless"), _count),
        "missing": _named(_count),
        "warnings": [_text],
    },
    "params": dict.fromkeys(fields.PARAMS, _reals),
    "limits": dict.fromkeys(fields.PARAMS, _signs),
    "results": {
        **dict.fromkeys(("score", "rss", "sigma2"), _real),
        "edf": _finite,
        "n": _count,
        "status": _among(*map(int, Status)),
        "converged": _flag,
        "effects": [_reals],
        "covariances": [_reals],
    },
    "basis": {
        "transforms": [(_finites,)],
        **dict.fromkeys(("mix", "coefficients", "shift", "free_gram"), _finites),
        "roots": _reals,
        "overlap?": _finites,
        "chain": [_count],
        "parents": [_integers],
        **dict.fromkeys(("y_norm", "log_weights"), _real),
    },
    "rows": (
        {
            "used": _BLOCK | {"numbers": _named(_finites), "weights": (_finites,)},
            "weightless": (_BLOCK | {"numbers": _named(_reals), "weights": (_reals,)},),
        },
    ),
    "moments": (
        {
            **dict.fromkeys(("gram", "xy"), _finites),
            "yy": _finite,
            "levels": [dict.fromkeys(fields.SUMS, _finites)],
        },
    ),
}
# What a fit with a noise model has besides.
_NOISY = {
    "model": {
        "noise": {
            "text": _text,
            "time": (_text,),
            "series": [_text],
            "spreads": [_MARGIN],
            "centers": [_finites],
        }
    },
    "params": dict.fromkeys(fields.NOISE_PARAMS, _finites),
    "limits": dict.fromkeys(fields.NOISE_PARAMS, _signs),
    "results": {"noise_identified": _flag},
    "basis": {"free_log_det": _finite, "step?": _positive},
}
_WITH_FAMILY = {
    "model": {
        "family": {"name": _among(*FAMILIES), "link": _text, "trials": (_text,), "labels": [_text]}
    },
    "params": dict.fromkeys(fields.FAMILY_PARAMS, _finites),
    "limits": dict.fromkeys(fields.FAMILY_PARAMS, _signs),
}


def _check(value: Any, kind: Any, place: str) -> None:
    if isinstance(kind, tuple):
        if value is not None:
            _check(value, kind[0], place)
    elif isinstance(kind, dict) and isinstance(value, dict):
        for listed, own in kind.items():
            key = listed.removesuffix("?")
            if key in value:
                _check(value[key], own, f"{place}{key}/")
            elif key == listed:
                raise ValueError(f"it lacks {f'{place}{key}'!r}")
    elif isinstance(kind, list) and isinstance(value, list):
        for i, item in enumerate(value):
            _check(item, kind[0], f"{place}{i}/")
    elif not (callable(kind) and kind(value)):
        raise ValueError(f"its {place[:-1]!r} is not valid")


def check_types(document: fields.Fields) -> None:
    _check(document, _DOCUMENT, "")
    if "noise" in document["model"]:
        _check(document, _NOISY, "")
    if "family" in document["model"]:
        _check(document, _WITH_FAMILY, "")
    _, settings = fields.CRITERIA[document["criterion"]["name"]]
    _check(document["criterion"], dict.fromkeys(settings, _positive), "criterion/")
