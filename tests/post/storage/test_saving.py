import dataclasses
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth._frames.spec import spec
from jaxsmooth._post.storage import archive, fields

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
FORMAT_1 = Path(__file__).parent / "format_1"
RICH = (
    'log(y) ~ s(day, k=5) * arm + s(u, v, k=8) + s(u, bs="periodic", period=0.5, k=4) + offset(o)'
    " + s(`dose mg`, bs='exp', theta=0.5, k=4) + z * flag"
    " + (1 + z | site/id) + (1 | gr(rater, by=shift))"
)
RICH_PARAMS = js.Params(
    log_lambda=[6.0, 8.0, -6.0, -9.0, -5.0],
    log_sigma=[0.0, 2.0, 0.5, 1.0, 1.5, -0.5],
    cholesky=[0.2, -0.3],
)


def synthetic(n=150):
    """Rows with every kind of column, from arithmetic alone, so that they never change."""
    i = np.arange(n)
    u, v, z, noise, dose = ((i * i * root + i * root / 7) % 1 for root in np.sqrt([2, 3, 5, 7, 11]))
    subject = i % 30
    signal = np.sin(3 * u) * v + np.exp(-3 * dose) + np.cos(7 * subject) / 3 + z / 2
    return {
        "y": np.where(i == 3, np.nan, np.exp(signal + noise / 3)),
        "day": np.datetime64("2021-03-01") + (i * 7 % 90).astype("timedelta64[D]"),
        "arm": np.array(["placebo", "bas", "élevé"])[subject % 3],
        "flag": i % 4 == 0,
        "grown": 3 - 2 * np.exp(-3 * dose) + noise / 5,
        "site": subject // 6,
        "id": subject % 6,
        "rater": i % 7 / 2,
        "shift": np.where(i % 7 < 4, "early", "late"),
        "w": np.where(i == 5, 0.0, 1 + i % 3),
        **{"u": u, "v": v, "z": z, "o": z * u / 10, "dose mg": 2 * dose},
    }


DATA = synthetic()
NEW = {name: values[10:16] for name, values in DATA.items()} | {"id": np.array([4, 5, 0, 1, 9, 9])}


COUNTS = DATA | {"k": np.floor(DATA["y"] ** 2).clip(0, 60), "m": 20 + np.arange(150) % 7}
COUNTS["answer"] = np.where(DATA["y"] > 1.7 + DATA["grown"] % 0.1 * 20, "yes", "no")


def batches():
    return ({k: v[start : start + 60] for k, v in DATA.items()} for start in (0, 60, 120))


MODELS = {
    "rows": lambda: js.fit(RICH, DATA, weights="w", params=RICH_PARAMS, criterion="reml"),
    "batches": lambda: js.fit(RICH, batches, weights="w", params=RICH_PARAMS),
    "theta": lambda: js.fit("grown ~ s(`dose mg`, bs='exp', k=5)", DATA),
    "no_terms": lambda: js.fit("y ~ 1", DATA, criterion="ubre", sigma2=0.5, alpha=1),
    "noise": lambda: js.fit(
        "log(y) ~ s(u, k=5) + (s(z, k=4) | site)",
        DATA,
        weights="w",
        noise="ar1(day | site:rater) + variance(arm) + variance(v)",
    ),
    "noise_batches": lambda: js.fit(
        "log(y) ~ u + (1 | site)", batches, noise="variance(arm)", criterion="gcv"
    ),
    "ml": lambda: js.fit("log(y) ~ z + s(u, k=5) + (1 | site)", DATA, criterion="ml"),
    "binary": lambda: js.fit(
        "answer ~ z + s(u, k=5) + (1 | site:id)", COUNTS, family="binomial", link="probit"
    ),
    "trials": lambda: js.fit(
        "k ~ arm + (z | site)", COUNTS, family="binomial", trials=COUNTS["m"] * 3, criterion="ml"
    ),
    "counts": lambda: js.fit(
        "k ~ s(`dose mg`, bs='exp', k=5) + offset(o) + (1 | site)",
        COUNTS,
        family="negative_binomial",
        weights="w",
    ),
    "expressions": lambda: js.fit(
        "log(y + 1) ~ 0 + C(arm, ref='placebo') * poly(u, 2) + s(log(z + 1), k=5) + scale(day)"
        " + offset(o / 2) + (sin(2 * pi * v) | site)",
        DATA,
        weights="w",
        noise="variance(u * 2)",
    ),
    "learnt_batches": lambda: js.fit("y / grown ~ poly(scale(u)^2, 3) + (1 | site)", batches),
    "fixed_df": lambda: js.fit("log(y) ~ arm / s(u, df=3, k=6) + (1 | site)", DATA),
    "cbind": lambda: js.fit("cbind(k, 3 * m - k) ~ I(z^2) + (1 | site)", COUNTS, family="binomial"),
}


def numbers(fit):
    family = fit._record.spec.family
    found = fit.predict(NEW, interval="confidence" if family else "prediction")
    everything = {"fit": found.fit, "se": found.se, "scalars": [fit.score, fit.edf, fit.sigma2]}
    for name, effects in fit.random_effects.items():
        everything[name] = np.stack([effects.estimates[:3], effects.se[:3]])
    if fit._record.training is not None:
        everything["residuals"] = fit.residuals[:8]
    if family or isinstance(fit._record.criterion, js.ML):
        everything["likelihood"] = [fit.log_likelihood, fit.dispersion]
        everything["whitened"] = fit.whitened_residuals[:8]
    if fit._record.spec.noise is not None:
        everything["phi"] = [fit.noise.phi, fit._record.estimates.moments.unpenalized_log_det]
        if fit._record.training is not None:
            everything["noise"] = [fit.noise.sd[:8], fit.whitened_residuals[:8]]
    return everything


@pytest.fixture(scope="module")
def fits():
    return {name: make() for name, make in MODELS.items()}


@pytest.fixture
def saved(fits, tmp_path):
    fits["no_terms"].save(tmp_path / "fit.zip")
    return tmp_path / "fit.zip"


def rewrite(path, change):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    document = json.loads(members["fit.json"])
    change(document, members)
    members["fit.json"] = json.dumps(document)
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            new.writestr(name, content)


@pytest.mark.parametrize("name", MODELS)
def test_loaded_and_unpickled_fits_are_identical(fits, name, tmp_path):
    fit = fits[name]
    path = tmp_path / "fit"
    expected = numbers(fit)
    fit.save(str(path))
    for copy in (js.load(path), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_equal(numbers(copy), expected)
        np.testing.assert_equal(copy.variances, fit.variances)
        np.testing.assert_equal(vars(copy.params), vars(fit.params))
        assert str(copy.summary()) == str(fit.summary())
    js.load(path).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()


def test_a_fresh_process_predicts_identically(fits, tmp_path, pytestconfig):
    if pytestconfig.getoption("perturb") is not None:
        pytest.skip("the promise is for the same machine, and this process stands for another")
    fits["rows"].save(tmp_path / "fit.zip")
    np.savez(tmp_path / "new.npz", **NEW)
    script = (
        "import numpy as np, jaxsmooth as js;"
        "p = js.load('fit.zip').predict(dict(np.load('new.npz')), simultaneous=True);"
        "np.save('out.npy', [p.fit, p.upper])"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=120)
    expected = fits["rows"].predict(NEW, simultaneous=True)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), [expected.fit, expected.upper])


@pytest.mark.parametrize("name", ["rows", "batches", "theta"])
def test_files_of_format_1_still_load(name):
    """These files and their numbers were written by version 0.1.0. Never write them again."""
    fit = js.load(FORMAT_1 / f"{name}.zip")
    found = numbers(fit)
    for key, values in json.loads((FORMAT_1 / "expected.json").read_text())[name].items():
        np.testing.assert_allclose(found[key], np.array(values, float), rtol=1e-8, atol=1e-10)
    assert sum(fit.summary().edf.values()) == pytest.approx(fit.edf)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *((2, name) for name in ("noise", "noise_batches")),
        *((3, name) for name in ("ml", "binary", "trials", "counts")),
        *((4, name) for name in ("expressions", "learnt_batches", "cbind", "fixed_df")),
    ],
)
def test_files_of_later_formats_still_load(version, name):
    """Never write these files or their numbers again."""
    folder = FORMAT_1.with_name(f"format_{version}")
    found = numbers(js.load(folder / f"{name}.zip"))
    for key, values in json.loads((folder / "expected.json").read_text())[name].items():
        np.testing.assert_allclose(found[key], np.array(values, float), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({"formula": "y ~ u", "noise": "variance(arm)"}, 2),
        ({"formula": "y ~ (s(u, k=3) | site)"}, 2),
        ({"formula": "y ~ u", "criterion": "ml"}, 3),
        ({"formula": "y ~ u", "family": "gamma"}, 3),
        ({"formula": "y ~ s(u, df=3)"}, 4),
        ({"formula": "y ~ I(u^2)"}, 4),
        ({"formula": "y ~ u - 1"}, 4),
        ({"formula": "y ~ (log(u + 1) + C(arm))^2"}, 4),
        ({"formula": "y ~ (sqrt(u) + C(arm, ref='placebo'))^2"}, 1),
    ],
)
def test_a_fit_takes_the_oldest_format_that_holds_it(options, version, tmp_path):
    js.fit(data=DATA, **options).save(tmp_path / "fit.zip")
    with np.load(tmp_path / "fit.zip") as content:
        assert json.loads(content["fit.json"])["version"] == version


def test_a_loaded_fit_has_the_same_tables(fits, tmp_path):
    for name in ("trials", "ml", "noise"):
        fits[name].save(tmp_path / "fit.zip")
        loaded = js.load(tmp_path / "fit.zip")
        fit = fits[name]
        assert loaded.coefficients().to_frame().equals(fit.coefficients().to_frame())
        np.testing.assert_equal(loaded.coefficients().covariance, fit.coefficients().covariance)
        assert loaded.tests().to_frame().equals(fit.tests().to_frame())


def test_a_fit_of_the_first_format_does_what_its_contents_allow():
    folder = Path(__file__).parent / "format_1"
    rows, batches, theta = (js.load(folder / f"{n}.zip") for n in ("rows", "batches", "theta"))
    np.testing.assert_allclose(batches.tests().statistic, rows.tests().statistic, rtol=1e-6)
    assert "count as known" in rows.tests().note
    table = theta.variance_intervals()
    curves = theta.curves(uncertainty="full")
    assert table.lower < theta.sigma2**0.5 < table.upper
    assert (curves.lower < theta.curves().lower).all()
    assert rows.bootstrap(lambda fit: fit.sigma2, 2).std() > 0
    with pytest.raises(ValueError, match="batches keeps no rows"):
        batches.simulate()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, m: d["model"]["family"].update(link="log"), "family and link"),
        (lambda d, m: d["model"]["family"].update(trials="z"), "responses"),
        (lambda d, m: d["model"]["family"].update(name="beta"), "family/name"),
        (lambda d, m: d["params"].pop("log_dispersion"), "lacks 'params/log_dispersion'"),
    ],
)
def test_an_edited_family_is_refused(fits, tmp_path, change, message):
    fits["trials"].save(tmp_path / "fit.zip")
    rewrite(tmp_path / "fit.zip", change)
    with pytest.raises(ValueError, match=message):
        js.load(tmp_path / "fit.zip")


def steps(document, name="scale(day)"):
    return next(n["value"]["steps"] for n in document["model"]["numbers"] if n["name"] == name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, m: steps(d)[2].update(op="save"), "steps/2/op"),
        (lambda d, m: steps(d).pop(), "variables"),
        (lambda d, m: steps(d).reverse(), "variables"),
        (lambda d, m: steps(d)[0].update(text="absent"), "variables"),
        (lambda d, m: steps(d)[1].update(constants=[]), "variables"),
        (lambda d, m: steps(d, "poly(u, 2)[1]")[-1].update(constants=[1, 0, 0]), "variables"),
        (lambda d, m: d["model"]["margins"][1]["centers"].pop(), "margins"),
        (lambda d, m: d["model"]["margins"][0].update(df=3), "degrees of freedom"),
        (lambda d, m: d["model"]["margins"][2].update(df=4), "degrees of freedom"),
        (lambda d, m: d["model"].pop("intercept"), "estimates"),
    ],
)
def test_an_edited_formula_is_refused(fits, tmp_path, change, message):
    fits["expressions"].save(tmp_path / "fit.zip")
    rewrite(tmp_path / "fit.zip", change)
    with pytest.raises(ValueError, match=message):
        js.load(tmp_path / "fit.zip")


def test_a_file_of_format_2_still_loads(tmp_path):
    """Never write it again. It has cut labels, and a variance beyond its bound."""
    fit = js.load(FORMAT_1.with_name("format_2") / "cut_labels.zip")
    found = fit.predict({"g": ["a\0", "a", "b"]})
    np.testing.assert_allclose(found.fit, [1.0, 1e8 + 1, 2e8 + 1], rtol=0, atol=1e-3)
    np.testing.assert_allclose([fit.variances["g"], fit.sigma2], [1e16, 2], rtol=1e-3)
    assert "so faint" in str(fit.summary())
    fit.save(tmp_path / "again.zip")
    with np.load(tmp_path / "again.zip") as content:
        assert json.loads(content["fit.json"])["version"] == 2


def test_the_format_names_every_field_of_a_model():
    noise = spec.NoiseSpec("", None, (), (), ())
    family = spec.FamilySpec("", "", None, ())
    listed = {
        spec.Number: (*fields.NUMBER, "steps"),
        spec.MarginSpec: fields.MARGIN + fields.LATER_MARGIN,
        spec.EffectSpec: (*fields.EFFECT, "slopes"),
        spec.NoiseSpec: (*fields.NOISE, "variance_terms"),  # which is saved as "spreads"
        spec.FamilySpec: fields.FAMILY,
        spec.Spec: fields.pack_spec(
            spec.Spec("", "", (), None, {}, {}, (), (), (), noise, family, False)
        ),
    }
    for kind, names in listed.items():
        assert set(names) == {field.name for field in dataclasses.fields(kind)}


def test_the_file_is_json_and_plain_arrays(fits, tmp_path):
    fits["rows"].save(tmp_path / "fit.zip")
    with np.load(tmp_path / "fit.zip", allow_pickle=False) as content:
        document = json.loads(content["fit.json"])
        assert all(content[name].dtype != object for name in content if name != "fit.json")
        place = document["params"]["log_lambda"]["$array"]
        np.testing.assert_array_equal(content[place], RICH_PARAMS.log_lambda)
    assert (document["format"], document["version"]) == ("jaxsmooth fit", 1)
    assert document["moments"] is None


def test_an_infinite_score_survives(tmp_path):
    data = {name: values[10:18] for name, values in DATA.items()}
    with pytest.warns(UserWarning, match="pole"):
        js.fit("y ~ s(u)", data, params=js.Params(log_lambda=[-30.0])).save(tmp_path / "fit")
    assert js.load(tmp_path / "fit").score == np.inf


def test_truncated_files_are_refused(saved):
    whole = saved.read_bytes()
    for size in (0, 2, 4, 100, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            js.load(saved)


def test_a_changed_byte_is_refused_or_harmless(fits, saved):
    whole = saved.read_bytes()
    rng = np.random.default_rng(0)
    refused = 0
    expected = numbers(fits["no_terms"])
    for place in rng.integers(len(whole), size=200):
        changed = bytearray(whole)
        changed[place] ^= 1 << rng.integers(8)
        saved.write_bytes(changed)
        try:
            copy = js.load(saved)
        except ValueError as error:
            refused += 1
            assert str(saved) in str(error)
        else:
            np.testing.assert_equal(numbers(copy), expected)
    assert refused > 100


def test_foreign_files_are_refused(fits, tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps(fits["no_terms"]))
    (tmp_path / "text").write_text("x,y\n1,2\n")
    np.savez(tmp_path / "arrays.npz", x=np.zeros(2))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a jaxsmooth fit"):
            js.load(path)
    with pytest.raises(FileNotFoundError):
        js.load(tmp_path / "absent")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, m: d.update(version=6), "format 6.*Upgrade"),
        (lambda d, m: d.update(version="one"), "damaged"),
        (lambda d, m: d.update(format="other"), "not a jaxsmooth fit"),
        (lambda d, m: d.pop("results"), "lacks 'results'"),
        (lambda d, m: m.pop("basis/mix.npy"), "damaged"),
        (lambda d, m: m.update({"basis/coefficients.npy": m["basis/roots.npy"]}), "estimates"),
        (lambda d, m: m.update({"basis/mix.npy": m["basis/mix.npy"][:-8]}), "size"),
    ],
)
def test_edited_files_are_refused(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(ValueError, match=message):
        js.load(saved)


def test_a_failed_save_leaves_the_old_file(fits, saved, monkeypatch):
    def fill_disk(file, *_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(archive, "_write_zip", fill_disk)
    with pytest.raises(OSError, match=r"No space.*fit\.zip"):
        fits["rows"].save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_paths(fits, saved):
    saved.chmod(0o600)
    link = saved.with_name("link")
    link.symlink_to(saved)
    fits["theta"].save(link)
    assert link.is_symlink()
    assert saved.stat().st_mode & 0o777 == 0o600
    assert js.load(saved).formula == fits["theta"].formula
    with pytest.raises(FileNotFoundError, match="absent"):
        fits["theta"].save(saved.parent / "absent" / "fit")
    with pytest.raises(ValueError, match="not a regular file"):
        fits["theta"].save(saved.parent)
    with pytest.raises(ValueError, match="name of a file"):
        js.load(3)
