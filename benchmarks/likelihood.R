# Fits a case by maximum likelihood, with standard errors. The first argument is a TMB template,
# whose random effects' names begin with "u_"; or R code that defines `fit(data)` with unmarked. The
# second is a folder that keeps the compiled template, and the time that it took. The data and the
# start are in the working folder, where the report goes too.
program <- commandArgs(trailingOnly = TRUE)[1]
kept <- function(name) file.path(commandArgs(trailingOnly = TRUE)[2], name)

read_values <- function(file) {
  values <- new.env()
  sys.source(file, values)
  as.list(values)
}
cpu_seconds <- function(work) sum(system.time(work)[-3])

data <- read_values("data.R")
start <- read_values("start.R")
package <- if (endsWith(program, ".cpp")) "TMB" else "unmarked"
suppressMessages(library(package, character.only = TRUE))
compiling <- 0
if (package == "TMB") {
  if (!file.exists(kept("seconds"))) {
    file.copy(program, kept("model.cpp"))
    cat(cpu_seconds(compile(kept("model.cpp"), "-O2 -g0", framework = "TMBad")), file = kept("seconds"))
  }
  compiling <- scan(kept("seconds"))
  dyn.load(dynlib(kept("model")))
  fit <- function(data) {
    random <- grep("^u_", names(start), value = TRUE)
    model <- MakeADFun(data, start, random = if (length(random)) random, DLL = "model", silent = TRUE)
    peak <- nlminb(model$par, model$fn, model$gr, control = list(eval.max = 2000, iter.max = 2000))
    sdreport(model, peak$par)
    -peak$objective
  }
} else {
  source(program)
}
# The first fit also loads R's methods, so the second is the one that is timed.
fit(data)
fitting <- cpu_seconds(maximum <- fit(data))
writeLines(c(compiling, fitting, maximum, paste(package, packageVersion(package))), "report")
