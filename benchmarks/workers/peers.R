# The timed calls of the R peers. protocol.py describes the arguments and the output.

arguments <- commandArgs(trailingOnly = TRUE)
out <- arguments[1]
job <- type.convert(as.list(read.dcf(file.path(out, "job"))[1, ]), as.is = TRUE)

# Knots spread over the quantiles, as the others place them; gss would sample them at random.
gss_knots <- function(data) order(data$x)[round(seq(1, nrow(data), length.out = job$k))]
fit_gss <- function(data, ...) {
  fitted(gss::ssanova(y ~ x, data = data, random = ~ 1 | g, id.basis = gss_knots(data), ...))
}

smooth <- y ~ s(x, bs = "cr", k = job$k) + s(g, bs = "re")

# Each takes a list of data frames, one for each replicate, and returns their fitted values.
each <- function(fit) function(frames) lapply(frames, fit)
peers <- list(
  gss = list(package = "gss", call = each(function(data) fit_gss(data, alpha = 1.4))),
  gss_binary = list(package = "gss", call = each(function(data) {
    plogis(fitted(gss::gssanova(y ~ x, "binomial", data = data, random = ~ 1 | g,
                                id.basis = gss_knots(data))))
  })),
  gss_study = list(package = "gss", call = function(frames) {
    lapply(c("u", "v"), function(method) {
      lapply(c(1, 1.2, 1.4, 1.6, 1.8), function(alpha) {
        lapply(frames, fit_gss, method = method, alpha = alpha, varht = 0.25)
      })
    })
  }),
  # Each domain is the range of the data, as in jaxsmooth; gss would widen it by 5% a side.
  gss_ethanol = list(package = "gss", call = each(function(data) {
    type <- lapply(data[c("C", "E")], function(x) list("cubic", range(x)))
    knots <- seq_len(nrow(data))
    fitted(gss::ssanova(log(NOx) ~ C * E, type = type, data = data, id.basis = knots, alpha = 1.4))
  })),
  gam = list(package = "mgcv", call = each(function(data) {
    fitted(mgcv::gam(smooth, data = data, method = "GCV.Cp", gamma = 1.4))
  })),
  gam_reml = list(package = "mgcv", call = each(function(data) {
    fitted(mgcv::gam(smooth, job$family, data, method = "REML"))
  })),
  # Each response's edf stands for its fitted values.
  gam_summary = list(package = "mgcv", call = each(function(data) {
    fit <- mgcv::gam(smooth, if (job$family == "gaussian") gaussian() else mgcv::nb(), data,
                     method = "REML")
    summary(fit)
    sum(fit$edf)
  })),
  bam = list(package = "mgcv", call = each(function(data) {
    fitted(mgcv::bam(smooth, job$family, data, discrete = TRUE, nthreads = 1)) # two were no faster
  })),
  gamm = list(package = "mgcv", call = each(function(data) {
    fit <- mgcv::gamm(y ~ s(t, bs = "cr", k = job$k), random = list(g = ~1), data = data,
                      correlation = nlme::corAR1(form = ~ t | g), method = "REML")
    fitted(fit$lme)
  })),
  bam_curves = list(package = "mgcv", call = each(function(data) {
    curves <- y ~ s(x, bs = "cr", k = job$k) + s(x, g, bs = "fs", xt = "cr", k = 8)
    fitted(suppressWarnings(mgcv::bam(curves, data = data, discrete = TRUE, nthreads = 1)))
  })),
  # The quartiles of each statistic stand for fitted values.
  bootMer = list(package = "lme4", call = each(function(data) {
    statistic <- function(fit) {
      c(lme4::fixef(fit), lme4::VarCorr(fit)$Subject[c(1, 2, 4)], sigma(fit)^2)
    }
    fit <- lme4::lmer(as.formula(job$formula), data = data)
    found <- lme4::bootMer(fit, statistic, job$resamples, seed = 1)$t
    apply(found, 2, quantile, c(0.25, 0.5, 0.75))
  })),
  lme4 = list(package = "lme4", call = each(function(data) {
    control <- lme4::lmerControl(calc.derivs = FALSE)
    fitted(lme4::lmer(as.formula(job$formula), data = data, control = control))
  }))
)

# Integer and boolean columns become factors here, outside the timed call.
read_frames <- function(draw) {
  columns <- list()
  for (path in Sys.glob(file.path(draw, "*.*"))) {
    size <- if (endsWith(path, ".bool")) 1 else 8
    n <- if (job$replicates > 1) job$replicates * job$rows else file.size(path) / size
    name <- tools::file_path_sans_ext(basename(path))
    columns[[name]] <- switch(tools::file_ext(path),
      float64 = readBin(path, "double", n),
      factor(readBin(path, "integer", n, size = size))
    )
  }
  data <- as.data.frame(columns)
  if (job$replicates == 1) list(data) else split(data, gl(job$replicates, job$rows))
}

record <- function(name, value) {
  text <- if (is.character(value)) sprintf('"%s"', value) else sprintf("%.6f", value)
  cat(sprintf('["%s", %s]\n', name, text), file = file.path(out, "events"), append = TRUE)
}

peer <- peers[[job$method]]
if (!suppressWarnings(require(peer$package, character.only = TRUE, quietly = TRUE))) {
  cat("the R package", peer$package, "is not installed\n")
  quit(status = 3)
}
version <- packageDescription(peer$package)$Version
record("version", sprintf("%s %s, R %s", peer$package, version, getRversion()))

spent <- 0
for (draw in arguments[-1]) {
  frames <- read_frames(draw)
  invisible(gc())
  start <- as.numeric(Sys.time())
  record("start", start)
  values <- peer$call(frames)
  seconds <- as.numeric(Sys.time()) - start
  if (spent == 0) writeBin(unlist(values, use.names = FALSE), file.path(out, "fitted"))
  record("seconds", seconds)
  spent <- spent + seconds
  if (spent > job$patience) break
}
