"""Whatever is done to a file, `load` gives a fit that works or the documented error."""

import errno
import io
import json
import os
import random
import stat
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth._backend import memory

FORMAT_1 = Path(__file__).parent / "format_1"
REFUSED = "truncated or damaged|not a jaxsmooth fit|Upgrade"
ODD = [None, True, 0, 1, -1, 7, 10**12, 10**400, 0.5, -1e308, "", "u", "arm", "factor", "periodic"]
ODD += [[], [[]], [0, 0], ["u"], {}, {"$float": "nan"}, {"$float": []}, {"$array": "fit.json"}]
CHANGES = [
    *(lambda a, i=i: a[i] for i in (np.s_[:-1], np.s_[:0], np.s_[..., :1], np.s_[::-1], None, 0)),
    *(lambda a, t=t: a.astype(t) for t in ("f4", ">f8", "i1", "u8", "?", "U3", "S3", "c16", "O")),
    *(lambda a, v=v: np.full_like(a, v) for v in (0, -(10**6), 2**62, np.nan)),
    lambda a: np.concatenate([a, a]),
]


def members(name="theta"):
    folder = FORMAT_1.with_name("format_2") if "noise" in name else FORMAT_1
    with zipfile.ZipFile(folder / f"{name}.zip") as file:
        return {member: file.read(member) for member in file.namelist()}


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.fixture
def written(tmp_path):
    """Writes members. `forged` changes what the zip's directory says of the last one."""

    def write(content, method=zipfile.ZIP_STORED, **forged):
        with zipfile.ZipFile(tmp_path / "fit.zip", "w", method) as file:
            for name, data in content.items():
                file.writestr(name, data)
            for field, value in forged.items():
                setattr(file.infolist()[-1], field, value)
        return tmp_path / "fit.zip"

    return write


def places(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from places(value)


def edited(content, rng):
    document = json.loads(content["fit.json"])
    (node, key), (other, other_key) = rng.sample(list(places(document)), 2)
    action = rng.randrange(5)
    if action == 0:
        del node[key]
    elif action == 1:
        node[key] = json.loads(json.dumps(other[other_key]))
    elif action == 2:
        node[key] = rng.choice(ODD)
    else:
        name = rng.choice([name for name in content if name != "fit.json"])
        try:
            return content | {name: npy(rng.choice(CHANGES)(np.load(io.BytesIO(content[name]))))}
        except (IndexError, ValueError):  # the change does not apply to this array
            return edited(content, rng)
    return content | {"fit.json": json.dumps(document)}


def outcome(path):
    try:
        fit = js.load(path)
    except ValueError as error:
        assert any(words in str(error) for words in REFUSED.split("|")), error
        return "refused"
    assert str(fit.summary()) and len(fit.curves().fit)
    assert fit.random_effects.keys() == fit.variances.keys()
    assert fit._record.training is None or len(fit.residuals) == 150
    return "loaded"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["rows", "batches", "theta", "noise", "noise_batches"])
def test_any_edit_of_a_field_or_an_array(name, written):
    content = members(name)
    rng = random.Random(0)
    outcomes = [outcome(written(edited(content, rng))) for _ in range(80)]
    assert 40 < outcomes.count("refused") < 80


def test_any_damage_to_the_bytes(tmp_path):
    whole = (FORMAT_1 / "theta.zip").read_bytes()
    rng = random.Random(0)
    path = tmp_path / "fit"
    outcomes = []
    for _ in range(300):
        data = bytearray(whole)
        at = rng.randrange(len(whole))
        new = rng.choice([rng.randbytes(4), b"\xff" * 4, bytes(4), b"\x0c", b"\x0e", b""])
        data[at : at + rng.choice([len(new), len(new), 0, 40])] = new
        path.write_bytes(data)
        outcomes.append(outcome(path))
    assert 150 < outcomes.count("refused") < 300


@pytest.mark.parametrize(
    ("method", "forged", "cause"),
    [
        (zipfile.ZIP_STORED, {"flag_bits": 1}, "encrypted"),
        (zipfile.ZIP_STORED, {"flag_bits": 64}, "encryption"),
        (zipfile.ZIP_STORED, {"compress_type": 99}, "unknown compression"),
        (zipfile.ZIP_STORED, {"compress_type": zipfile.ZIP_LZMA}, "unknown compression"),
        (zipfile.ZIP_STORED, {"compress_type": zipfile.ZIP_DEFLATED}, ""),
        (zipfile.ZIP_DEFLATED, {"file_size": 2**31 - 1}, "cannot hold"),
        (zipfile.ZIP_DEFLATED, {"compress_size": 2**30}, "cannot hold"),
        (zipfile.ZIP_DEFLATED, {"CRC": 1}, "CRC"),
    ],
)
def test_a_member_that_cannot_be_trusted(method, forged, cause, written):
    with pytest.raises(ValueError, match=f"truncated or damaged.*{cause}"):
        js.load(written(members(), method, **forged))


@pytest.mark.parametrize("honest", [True, False])
@pytest.mark.parametrize("name", ["basis/mix.npy", "fit.json"])
def test_a_padded_member_is_refused_unread(name, honest, written, monkeypatch):
    monkeypatch.setattr("jaxsmooth._post.storage.members._LONG", 2**20)
    content = members()
    data = content.pop(name)
    forged = {} if honest else {"file_size": len(data)}
    path = written(content | {name: data + b" " * 2**24}, zipfile.ZIP_DEFLATED, **forged)
    js.load(FORMAT_1 / "theta.zip")  # so that nothing is imported below
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="truncated or damaged"):
            js.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", [(10**6, 10**6), (-2, -2), (2, 3)])
def test_a_header_that_promises_other_data(shape, written):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    with pytest.raises(ValueError, match="size that it declares"):
        js.load(written(members() | {"basis/mix.npy": stream.getvalue() + bytes(32)}))


def test_no_basis_is_built_that_the_file_does_not_hold(written, monkeypatch):
    monkeypatch.setattr("jaxsmooth._frames.spec.encoding.basis", None)
    content = members() | {"model/margins/0/knots.npy": npy(np.arange(9000.0))}
    with pytest.raises(ValueError, match="its bases do not match"):
        js.load(written(content))


def test_a_sound_file_that_is_too_large_is_not_called_damaged(monkeypatch):
    monkeypatch.setattr(memory, "_SLIGHT", 0)
    monkeypatch.setattr(memory, "spare_memory", lambda: (1000, "under a test"))
    with pytest.raises(ValueError, match=r"rows\.zip cannot be loaded.*too large.*under a test"):
        js.load(FORMAT_1 / "rows.zip")


@pytest.mark.parametrize("status", [*js.Status, max(js.Status) + 1])
def test_the_statuses_are_those_of_the_enum(status, written):
    document = json.loads((content := members())["fit.json"])
    document["results"]["status"] = int(status)
    path = written(content | {"fit.json": json.dumps(document)})
    assert outcome(path) == ("loaded" if isinstance(status, js.Status) else "refused")


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot open a folder")
@pytest.mark.parametrize("failure", [None, errno.EINVAL, errno.EIO])
def test_the_folder_is_synced_after_the_rename(failure, tmp_path, monkeypatch):
    fit = js.load(FORMAT_1 / "theta.zip")
    path = tmp_path / "fit.zip"
    synced = []

    def sync(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))
        if failure and synced[-1][0]:
            raise OSError(failure, "the disk says no")

    monkeypatch.setattr(os, "fsync", sync)
    if failure == errno.EIO:
        with pytest.raises(OSError, match="the disk says no"):
            fit.save(path)
    else:
        fit.save(path)
    assert synced == [(False, False), (True, True)]
