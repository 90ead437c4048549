"""Check the type of each field of a saved document. `agreement.py` checks that they agree.

A schema has the shape of what it describes, and is one of these:

    a function    says whether a value is valid
    a dict        requires these keys; one that ends in a question mark may be absent
    [schema]      is a list of any number of such items
    (schema,)     is such an item, or null
"""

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


def _float_array(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == np.float64


def _finite_array(value: Any) -> bool:
    return _float_array(value) and bool(np.isfinite(value).all())


def _int_array(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype in (np.int32, np.int64)


def _sign_array(value: Any) -> bool:
    return _int_array(value) and bool(((value >= -1) & (value <= 1)).all())


def _label_array(value: object) -> bool:
    if not isinstance(value, np.ndarray) or value.ndim != 1 or not len(value):
        return False
    return value.dtype.kind != "U" or value.view(np.uint32).max() <= sys.maxunicode


def _among(*allowed: object) -> Callable[[object], bool]:
    """The types must match too, since `True == 1` in Python."""
    return lambda value: any(type(value) is type(option) and value == option for option in allowed)


def _named(schema: object) -> list[object]:
    """The schema of a mapping that was saved by `fields.entries`."""
    return [{"name": _text, "value": schema}]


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
    "knots": (_finite_array,),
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
    "keys": (_int_array,),
    "intercept": _flag,
    "correlated": _flag,
    "center": (_finite_array,),
    "by": (_text,),
    "classes": (_int_array,),
    "slopes": [[_MARGIN]],
}
_ROWS = {"n": _count, "positions": (_int_array,), "codes": _named(_int_array)}
_DOCUMENT = {
    "model": {
        "formula": _text,
        "response": _text,
        "offsets": [_text],
        "weights": (_text,),
        "numbers": _named(_NUMBER),
        "levels": _named(_label_array),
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
    "params": dict.fromkeys(fields.PARAMS, _float_array),
    "limits": dict.fromkeys(fields.PARAMS, _sign_array),
    "results": {
        **dict.fromkeys(("score", "rss", "sigma2"), _real),
        "edf": _finite,
        "n": _count,
        "status": _among(*map(int, Status)),
        "converged": _flag,
        "effects": [_float_array],
        "covariances": [_float_array],
    },
    "basis": {
        "transforms": [(_finite_array,)],
        **dict.fromkeys(("mix", "coefficients", "shift", "free_gram"), _finite_array),
        "roots": _float_array,
        "overlap?": _finite_array,
        "chain": [_count],
        "parents": [_int_array],
        **dict.fromkeys(("y_norm", "log_weights"), _real),
    },
    "rows": (
        {
            "used": _ROWS | {"numbers": _named(_finite_array), "weights": (_finite_array,)},
            "weightless": (_ROWS | {"numbers": _named(_float_array), "weights": (_float_array,)},),
        },
    ),
    "moments": (
        {
            **dict.fromkeys(("gram", "xy"), _finite_array),
            "yy": _finite,
            "levels": [dict.fromkeys(fields.SUMS, _finite_array)],
        },
    ),
}
# The further fields of a fit with a noise model, and of one with a family.
_WITH_NOISE = {
    "model": {
        "noise": {
            "text": _text,
            "time": (_text,),
            "series": [_text],
            "spreads": [_MARGIN],
            "centers": [_finite_array],
        }
    },
    "params": dict.fromkeys(fields.NOISE_PARAMS, _finite_array),
    "limits": dict.fromkeys(fields.NOISE_PARAMS, _sign_array),
    "results": {"noise_identified": _flag},
    "basis": {"free_log_det": _finite, "step?": _positive},
}
_WITH_FAMILY = {
    "model": {
        "family": {"name": _among(*FAMILIES), "link": _text, "trials": (_text,), "labels": [_text]}
    },
    "params": dict.fromkeys(fields.FAMILY_PARAMS, _finite_array),
    "limits": dict.fromkeys(fields.FAMILY_PARAMS, _sign_array),
}


def _check(value: Any, schema: Any, path: str) -> None:
    """`path` leads to the value from the top of the document, and ends in a slash."""
    if isinstance(schema, tuple):
        if value is not None:
            _check(value, schema[0], path)
    elif isinstance(schema, dict) and isinstance(value, dict):
        for listed, field_schema in schema.items():
            key = listed.removesuffix("?")
            if key in value:
                _check(value[key], field_schema, f"{path}{key}/")
            elif not listed.endswith("?"):
                raise ValueError(f"it lacks {path + key!r}")
    elif isinstance(schema, list) and isinstance(value, list):
        for i, item in enumerate(value):
            _check(item, schema[0], f"{path}{i}/")
    elif not (callable(schema) and schema(value)):
        raise ValueError(f"its {path[:-1]!r} is not valid")


def check_types(document: fields.Fields) -> None:
    _check(document, _DOCUMENT, "")
    if "noise" in document["model"]:
        _check(document, _WITH_NOISE, "")
    if "family" in document["model"]:
        _check(document, _WITH_FAMILY, "")
    _, settings = fields.CRITERIA[document["criterion"]["name"]]
    _check(document["criterion"], dict.fromkeys(settings, _positive), "criterion/")
