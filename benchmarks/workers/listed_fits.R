# A user's script, timed from outside: `listed_fits.R OUT LIST`, run from the repository's root.
# It reads, fits and summarises each model of a list, and leaves `OUT/fitted.NAME`.

arguments <- commandArgs(trailingOnly = TRUE)
out <- arguments[1]
models <- read.delim("benchmarks/models/models.tsv", quote = "")
models <- models[models$list == arguments[2], ]

# Only the packages that the list calls are loaded.
fitters <- unique(c(lmer = "lme4", gam = "mgcv")[sub("[(].*", "", models$peer)])
for (package in union(fitters, models$package)) {
  if (!nzchar(system.file(package = package))) {
    cat("the R package", package, "is not installed\n")
    quit(status = 3)
  }
}
for (package in fitters) library(package, character.only = TRUE)
versions <- paste(fitters, vapply(fitters, packageDescription, "", fields = "Version"))
writeLines(toString(c(versions, paste("R", getRversion()))), file.path(out, "version"))

for (model in split(models, seq_len(nrow(models)))) {
  data(list = model$data, package = model$package)
  d <- get(model$data)
  fit <- eval(str2lang(model$peer))
  text <- capture.output(print(summary(fit)))
  writeBin(as.numeric(fitted(fit)), file.path(out, paste0("fitted.", model$name)))
}
