"""What is timed, which fits must agree, and which ratios must be reached."""

from dataclasses import dataclass, replace
from typing import Literal

from datasets import Dataset
from workers.model_lists import read_models

GCV = "GCV, alpha 1.4"
REML = "REML"
STUDY_CRITERIA = "U and V, 5 alphas"
CROSSED = "y ~ service + (1 | s) + (1 | d)"


@dataclass(frozen=True)
class Run:
    """One contestant on one kind of data, in a process of its own."""

    label: str
    worker: Literal["jaxsmooth", "python", "R", "process", "R process"]
    method: str = ""  # the function in workers/ that makes the fit
    data: Dataset | None = None
    criterion: str = GCV
    k: int = 50
    formula: str = "y ~ s(x, k=50) + (1 | g)"
    noise: str = ""
    family: str = "gaussian"
    replicates: int = 1  # how many of the data's replicates it fits
    resamples: int = 0  # of a bootstrap
    scale: float = 1  # the whole workload over the part that it runs
    arguments: tuple[str, ...] = ()  # of the interpreter, when a whole process is timed

    @property
    def is_peer(self) -> bool:
        return self.worker in ("python", "R", "R process")

    @property
    def is_process(self) -> bool:
        return self.worker in ("process", "R process")


@dataclass(frozen=True)
class Target:
    """The ratio `top / bottom` of time or of peak memory; without `bottom`, `top` in GB.

    In a "first call", jaxsmooth's time is that of a fresh process, which traces and compiles.
    """

    top: Run
    bottom: Run | None
    at_least: float | None = None
    at_most: float | None = None
    aim: float | None = None
    quantity: Literal["time", "first call", "memory"] = "time"


@dataclass(frozen=True)
class Check:
    """The RMS difference of fitted values, in residual standard deviations, is within `limit`."""

    run: Run
    reference: Run
    limit: float
    model: str = ""  # its name in models.tsv, when the runs fit a list


@dataclass(frozen=True)
class Workload:
    title: str
    runs: tuple[Run, ...]
    targets: tuple[Target, ...] = ()
    checks: tuple[Check, ...] = ()


# Limits on the difference between two fits. Those for different models sit well below the
# estimation error, sqrt(edf / n), of the workloads that use them.
SAME_CODE = 1e-6  # only the order of the sums differs
SAME_MODEL = 1e-3  # the same criterion and columns, another optimiser
OTHER_KNOTS = 0.02  # the same criterion, other knots
OTHER_CRITERION = 0.06  # REML shrinks the group effects less than GCV does
OTHER_CRITERION_SMALL = 0.25  # the same at 100 rows, where the two also smooth differently
OTHER_PRIOR = 0.2  # the peers give each group's line no correlation, and its curve other ends
ROUNDED_X = 0.015  # few groups and many rows leave only bam's rounding of x
OTHER_KNOTS_EDF = 0.1  # in degrees of freedom
OTHER_DRAWS = 0.2  # in a statistic's own sd: over three standard errors, with 1,000 on each side


def ours(rows: float, groups: float) -> Run:
    label = f"jaxsmooth, {rows:,.0f} rows, {groups:,.0f} groups"
    return Run(label, "jaxsmooth", "frame", Dataset(rows=int(rows), groups=int(groups)))


def peer(name: str, beside: Run) -> Run:
    """A peer on the same data and with as many knots as one of our runs."""
    worker = "python" if name in ("gamrs", "glmm", "mssm") else "R"
    criterion = GCV if name in ("gss", "gam") else REML
    label = {"gam": "mgcv gam", "bam": "mgcv bam, discrete"}.get(name, name)
    return replace(beside, label=label, worker=worker, method=name, criterion=criterion)


def process(label: str, *arguments: str, criterion: str = GCV) -> Run:
    return Run(label, "process", criterion=criterion, arguments=arguments)


def crossed(rows: int, groups: int, second_groups: int) -> Run:
    label = f"jaxsmooth, {rows:,} rows, {groups:,} x {second_groups:,} groups"
    data = Dataset("crossed", rows, groups, second_groups=second_groups)
    return Run(label, "jaxsmooth", "frame", data, REML, formula=CROSSED)


def serial_run(groups: int, steps: int, source: Literal["serial", "uneven"] = "serial") -> Run:
    spacing = "equal" if source == "serial" else source
    label = f"jaxsmooth, {groups:,} groups of {steps} {spacing} steps"
    data = Dataset(source, groups * steps, groups)
    formula = "y ~ s(t, k=20) + (1 | g)"
    return Run(label, "jaxsmooth", "frame", data, REML, 20, formula, "ar1(t | g)")


def curves_run(groups: int, size: int) -> Run:
    label = f"jaxsmooth, {groups:,} groups of {size}"
    data = Dataset("curves", groups * size, groups)
    return Run(label, "jaxsmooth", "frame", data, REML, 30, "y ~ s(x, k=30) + (s(x, k=8) | g)")


def tenfold(title: str, *triples: tuple[Run, Run, Run]) -> Workload:
    """Each triple is a run, the same with ten times the rows, and with ten times the groups."""
    targets = (
        Target(larger, base, at_most=10, quantity=quantity)
        for base, *others in triples
        for larger in others
        for quantity in ("time", "memory")
    )
    return Workload(title, tuple(run for triple in triples for run in triple), tuple(targets))


def listed(label: str, models: str, *options: str, criterion: str = GCV) -> Run:
    """A fresh process that fits one of the lists in models.tsv."""
    script = "benchmarks/workers/listed_fits.py"
    return process(label, script, "{out}", models, *options, criterion=criterion)


def beside_r(title: str, models: str, at_least: float, aim: float | None = None) -> Workload:
    """A list read, fitted and summarised by each side, with a check of its own for each model."""
    rows = read_models(models)
    criterion = " or ".join(sorted({model.criterion.upper() for model in rows}))
    us = listed("jaxsmooth", models, "--summarise", criterion=criterion)
    label = "lme4 and mgcv" if any(model.is_smooth for model in rows) else "lme4"
    arguments = ("benchmarks/workers/listed_fits.R", "{out}", models)
    r = Run(label, "R process", criterion=criterion, arguments=arguments)
    return Workload(
        f"{title}: read, fitted and summarised in a fresh process, start to exit",
        (us, r),
        (Target(r, us, at_least=at_least, aim=aim),),
        tuple(
            Check(r, us, OTHER_KNOTS if model.is_smooth else SAME_MODEL, model.name)
            for model in rows
        ),
    )


def textbook() -> Workload:
    return beside_r("28 textbook models", "textbook", at_least=0.9, aim=1.5)


def light_textbook() -> Workload:
    return beside_r("20 other textbook models, light ones for R", "light_textbook", at_least=0.5)


def replicates() -> Workload:
    data = Dataset(rows=100, groups=10, replicates=1000)
    us = Run("jaxsmooth, jit(vmap(tune))", "jaxsmooth", "batch", data, k=30, replicates=1000)
    gss, gam, gamrs = (
        replace(peer(name, us), replicates=100, scale=10) for name in ("gss", "gam", "gamrs")
    )
    return Workload(
        "1,000 replicates, each with its own x: 100 rows, 10 groups, k = 30",
        (us, gss, gam, gamrs),
        (Target(gss, us, at_least=40, aim=100), Target(gamrs, us, at_least=5), Target(gam, us)),
        (
            Check(gss, us, OTHER_KNOTS),
            Check(gam, us, OTHER_KNOTS),
            Check(gamrs, us, OTHER_CRITERION_SMALL),
        ),
    )


def bootstrap() -> Workload:
    """The statistic is the fixed effects and the variances. Their quartiles are compared."""
    formula = "Reaction ~ Days + (Days | Subject)"
    data = Dataset("sleepstudy")
    us = Run("jaxsmooth", "jaxsmooth", "bootstrap", data, REML, formula=formula, resamples=1000)
    bare = replace(us, label="jaxsmooth, the variances alone", method="bootstrap_variances")
    lme4 = replace(peer("bootMer", us), label="lme4 bootMer")
    return Workload(
        f"1,000 bootstrap fits of sleepstudy, for the fixed effects and the variances: `{formula}`",
        (us, bare, lme4),
        (
            Target(lme4, us, aim=20, quantity="first call"),
            Target(lme4, us),
            Target(lme4, bare, quantity="first call"),
            Target(lme4, bare),
        ),
        (Check(lme4, us, OTHER_DRAWS),),
    )


def screen_run(responses: int, family: str = "gaussian") -> Run:
    data = Dataset("screen" if family == "gaussian" else "count screen", 120, 20, responses)
    run = Run(f"jaxsmooth, {responses:,} responses", "jaxsmooth", "many", data, REML, 10)
    return replace(run, formula="~ s(x, k=10) + (1 | g)", family=family, replicates=responses)


def beside_gam(title: str, us: Run, at_least: float, aim: float) -> Workload:
    gam = replace(peer("gam_summary", us), label="mgcv gam and summary")
    gam = replace(gam, replicates=200, scale=us.replicates / 200)
    return Workload(
        f"{us.replicates:,} {title} responses and their tests; 120 rows, 20 groups: `{us.formula}`",
        (us, gam),
        (Target(gam, us, at_least=at_least, aim=aim, quantity="first call"), Target(gam, us)),
        (Check(gam, us, OTHER_KNOTS_EDF),),
    )


def screen() -> Workload:
    return beside_gam("Gaussian", screen_run(20_000), at_least=60, aim=300)


def count_screen() -> Workload:
    us = screen_run(2_000, "negative_binomial")
    return beside_gam("negative binomial", us, at_least=5, aim=30)


def screen_scaling() -> Workload:
    """The larger run's own responses take 192 MB."""
    few = screen_run(20_000)
    many = screen_run(200_000)
    return Workload(
        "Ten times the responses",
        (few, many),
        (
            Target(many, few, at_most=11, quantity="first call"),
            Target(many, few, at_most=1.8, quantity="memory"),
        ),
    )


def study() -> Workload:
    script = ("examples/simulation_study.py", "--out", "{out}")
    us = process("jaxsmooth, whole process", *script, criterion=f"{STUDY_CRITERIA}; oracle")
    data = Dataset(rows=100, groups=10, replicates=10)
    # gss makes 100 of the 3,000 fits, all from the design with the fewest parameters.
    gss = Run("gss", "R", "gss_study", data, STUDY_CRITERIA, k=100, replicates=10, scale=30)
    label = "jaxsmooth, only the 100 fits that gss makes"
    sample = replace(gss, label=label, worker="jaxsmooth", method="study", scale=1)
    return Workload(
        "The simulation study, compiling and figures included: 3,000 fits, a knot at every x",
        (us, sample, gss),
        (Target(gss, us, at_least=8, aim=25),),
        (Check(gss, sample, OTHER_KNOTS),),
    )


def rows_1e4() -> Workload:
    us = ours(1e4, 500)
    mssm, bam, gss = (peer(name, us) for name in ("mssm", "bam", "gss"))
    return Workload(
        "js.fit on 1e4 rows and 500 groups, k = 50",
        (us, mssm, bam, gss),
        (Target(mssm, us, at_least=20, aim=100), Target(bam, us), Target(gss, us)),
        (
            Check(mssm, us, OTHER_CRITERION),
            Check(bam, us, OTHER_CRITERION),
            Check(gss, us, OTHER_KNOTS),
        ),
    )


def rows_1e5() -> Workload:
    us = ours(1e5, 2000)
    mssm = peer("mssm", us)
    bam = peer("bam", us)
    return Workload(
        "js.fit on 1e5 rows and 2,000 groups, k = 50",
        (us, mssm, bam),
        (Target(mssm, us, at_least=100, aim=1000), Target(bam, us)),
        (Check(mssm, us, OTHER_CRITERION), Check(bam, us, OTHER_CRITERION)),
    )


def rows_1e6() -> Workload:
    us = ours(1e6, 100)
    bam = peer("bam", us)
    return Workload(
        "js.fit on 1e6 rows and 100 groups, k = 50",
        (us, bam),
        (Target(bam, us, at_least=4, aim=20),),
        (Check(bam, us, ROUNDED_X),),
    )


def many_groups() -> Workload:
    few = ours(1e6, 100)
    us = ours(1e6, 1e5)
    mssm = peer("mssm", us)
    return Workload(
        "js.fit on 1e6 rows and 1e5 groups, k = 50",
        (few, us, mssm),
        (
            Target(us, few, at_most=3, aim=1.5),
            Target(us, None, at_most=1.5, quantity="memory"),
            Target(mssm, us),
        ),
        (Check(mssm, us, OTHER_CRITERION),),
    )


def traced_rows() -> Workload:
    def run(method: str, call: str, groups: int) -> Run:
        return replace(ours(1e6, groups), label=f"{call}, {groups:,} groups", method=method)

    pairs = [(run("traced", "jit(tune)", g), run("plain", "tune", g)) for g in (100, 10_000)]
    return Workload(
        "js.tune on 1e6 rows, k = 50: with x, y and the codes traced, and as a plain call",
        tuple(member for pair in pairs for member in pair),
        tuple(Target(*pair, at_most=1.5, aim=1) for pair in pairs),
        tuple(Check(*pair, SAME_MODEL) for pair in pairs),
    )


def insteval() -> Workload:
    us = Run("jaxsmooth", "jaxsmooth", "frame", Dataset("InstEval"), REML, formula=CROSSED)
    lme4 = peer("lme4", us)
    glmm = peer("glmm", us)
    return Workload(
        f"InstEval, 73,421 rows, 2,972 x 1,128 crossed groups: `{CROSSED}`",
        (us, lme4, glmm),
        (
            Target(lme4, us, at_least=1.5),
            Target(glmm, us, aim=1),
            Target(us, None, at_most=0.7, quantity="memory"),
        ),
        (Check(lme4, us, SAME_MODEL), Check(glmm, us, SAME_MODEL)),
    )


def crossed_scaling() -> Workload:
    base = crossed(73_000, 3_000, 1_100)
    rows = crossed(730_000, 3_000, 1_100)
    first = crossed(730_000, 30_000, 1_100)
    # With 6,000 levels of the first factor, the second is the smaller one in both.
    few = crossed(73_000, 6_000, 1_100)
    second = crossed(73_000, 6_000, 3_300)
    runs = (base, rows, first, few, second)
    peers = tuple(
        replace(peer("glmm", run), label=run.label.replace("jaxsmooth", "glmm")) for run in runs
    )
    return Workload(
        f"Ten times the rows, and more levels of either crossed factor: `{CROSSED}`",
        (*runs, *peers),
        tuple(
            Target(larger, smaller, at_most=limit, quantity=quantity)
            for larger, smaller, limit in ((rows, base, 10), (first, base, 10), (second, few, None))
            for quantity in ("time", "memory")
        ),
        tuple(Check(glmm, us, SAME_MODEL) for glmm, us in zip(peers, runs, strict=True)),
    )


def star() -> Workload:
    (model,) = read_models("star")
    return beside_r(f"star, `{model.formula}`", "star", at_least=0.5, aim=3)


def ethanol() -> Workload:
    formula = 'log(NOx) ~ s(C, k="all") * s(E, k="all")'
    us = Run("jaxsmooth", "jaxsmooth", "frame", Dataset("ethanol"), formula=formula)
    gss = replace(peer("gss", us), method="gss_ethanol")
    return Workload(
        f"ethanol, 88 rows, with every knot: `{formula}`",
        (us, gss),
        (Target(gss, us, at_least=1, aim=5),),
        (Check(gss, us, SAME_MODEL),),
    )


def theta() -> Workload:
    cubic = listed("s(Time)", "no_theta")
    tuned = listed('s(Time, bs="exp")', "tuned_theta")
    return Workload(
        "ChickWeight in a fresh process, start to exit, with and without a theta to tune",
        (cubic, tuned),
        (Target(cubic, tuned, at_least=0.6, aim=0.9),),
        (Check(tuned, cubic, SAME_MODEL, "ChickWeight"),),  # the best theta is 0: the cubic
    )


def nafld() -> Workload:
    formula = "value ~ s(days) + (1 | id)"
    us = Run("jaxsmooth", "jaxsmooth", "frame", Dataset("nafld2"), formula=formula)
    return Workload(f"HDL in nafld2, 161,259 rows, 15,205 subjects: `{formula}`", (us,))


def startup() -> Workload:
    imports = process("import jax, optax", "-c", "import jax, optax", criterion="")
    one_fit = process("one fit, n = 100", "benchmarks/workers/small_fits.py", "1")
    fifty_fits = process("50 fits, n = 100 to 149", "benchmarks/workers/small_fits.py", "50")
    return Workload(
        "Small fits in a fresh process, start to exit",
        (imports, one_fit, fifty_fits),
        (
            Target(one_fit, imports, at_most=4, aim=2),
            Target(fifty_fits, one_fit, at_most=2, aim=1.1),
        ),
    )


def scaling() -> Workload:
    runs = ours(1e6, 1e4), ours(1e7, 1e4), ours(1e6, 1e5)
    return tenfold("Ten times the rows, and ten times the groups, k = 50", runs)


def serial() -> Workload:
    us = serial_run(1000, 20)
    gamm = replace(peer("gamm", us), label="mgcv gamm")
    return Workload(
        f"AR(1) noise in 1,000 groups of 20 equal steps: `{us.formula}`",
        (us, gamm),
        (Target(gamm, us, at_least=30, aim=200),),
        (Check(gamm, us, SAME_MODEL),),
    )


def subject_curves() -> Workload:
    us = curves_run(200, 20)
    bam = replace(peer("bam", us), method="bam_curves")
    mssm = peer("mssm", us)
    return Workload(
        f"A curve for each of 200 groups of 20: `{us.formula}`",
        (us, bam, mssm),
        (Target(bam, us, at_least=20), Target(mssm, us, aim=20)),
        (Check(bam, us, OTHER_PRIOR), Check(mssm, us, OTHER_PRIOR)),
    )


def binary_run(rows: float, groups: float) -> Run:
    run = ours(rows, groups)
    return replace(run, data=replace(run.data, source="binary"), criterion=REML, family="binomial")


def binary_1e4() -> Workload:
    us = binary_run(1e4, 500)
    bam = peer("bam", us)
    mssm = peer("mssm", us)
    return Workload(
        "A binary response on 1e4 rows and 500 groups, k = 50",
        (us, bam, mssm),
        (Target(bam, us, at_least=5, aim=30), Target(mssm, us)),
        (Check(bam, us, OTHER_CRITERION), Check(mssm, us, OTHER_CRITERION)),
    )


def binary_1e6() -> Workload:
    us = binary_run(1e6, 100)
    bam = peer("bam", us)
    return Workload(
        "A binary response on 1e6 rows and 100 groups, k = 50",
        (us, bam),
        (Target(bam, us, at_least=1, aim=4),),
        (Check(bam, us, ROUNDED_X),),
    )


def binary_replicates() -> Workload:
    data = Dataset("binary", rows=200, groups=20, replicates=1000)
    label = "jaxsmooth, jit(vmap(tune))"
    us = Run(label, "jaxsmooth", "batch", data, REML, 10, family="binomial", replicates=1000)
    gss, gam, gamrs = (
        replace(peer(name, us), replicates=100, scale=10) for name in ("gss", "gam", "gamrs")
    )
    gss = replace(gss, method="gss_binary", criterion="GCV, alpha 1")
    gam = replace(gam, method="gam_reml", criterion=REML)
    return Workload(
        "1,000 binary replicates, each with its own x: 200 rows, 20 groups, k = 10",
        (us, gamrs, gam, gss),
        (Target(gamrs, us, aim=20), Target(gam, us), Target(gss, us)),
        (
            Check(gamrs, us, OTHER_KNOTS),
            Check(gam, us, OTHER_KNOTS),
            Check(gss, us, OTHER_CRITERION_SMALL),
        ),
    )


def binary_scaling() -> Workload:
    return tenfold(
        "A binary response at ten times the rows, and at ten times the groups",
        (binary_run(3e5, 1e3), binary_run(3e6, 1e3), binary_run(3e5, 1e4)),
    )


def noise_scaling() -> Workload:
    sizes = (1000, 20), (1000, 200), (10_000, 20)
    return tenfold(
        "Ten times the rows, and ten times the groups, with AR(1) noise or a curve for each group",
        *(tuple(serial_run(*size, source) for size in sizes) for source in ("serial", "uneven")),
        tuple(
            replace(run, label=f"{run.label}, curves") for run in (curves_run(*s) for s in sizes)
        ),
    )


def streaming() -> Workload:
    in_memory = ours(1e6, 1e4), ours(1e7, 1e4)
    small, large = (
        replace(run, label=run.label.replace("jaxsmooth", "from Parquet"), method="parquet")
        for run in in_memory
    )
    return Workload(
        "js.fit on a pyarrow dataset of Parquet files, beside the fit in memory, k = 50",
        (small, large, *in_memory),
        (Target(large, small, at_most=1.25, quantity="memory"), Target(large, in_memory[1])),
        (Check(small, in_memory[0], SAME_CODE), Check(large, in_memory[1], SAME_CODE)),
    )


WORKLOADS = {
    build.__name__: build()
    for build in (
        textbook,
        light_textbook,
        replicates,
        bootstrap,
        screen,
        count_screen,
        screen_scaling,
        study,
        rows_1e4,
        rows_1e5,
        rows_1e6,
        many_groups,
        traced_rows,
        insteval,
        crossed_scaling,
        star,
        ethanol,
        theta,
        nafld,
        startup,
        scaling,
        streaming,
        serial,
        subject_curves,
        noise_scaling,
        binary_1e4,
        binary_1e6,
        binary_replicates,
        binary_scaling,
    )
}
