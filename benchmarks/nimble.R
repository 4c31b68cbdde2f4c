# Runs two chains of a case's `code` under NIMBLE's default samplers, for about so many CPU seconds.
# Arguments: the program, a seed, the seconds, the share of warm-up, the most draws to store, and
# the names to monitor. The data and starts are in the working folder, where the results go too.
suppressMessages(library(nimble))
arguments <- commandArgs(trailingOnly = TRUE)
settings <- setNames(as.list(as.numeric(arguments[2:5])), c("seed", "seconds", "warm_up", "most"))

read_values <- function(file) {
  values <- new.env()
  sys.source(file, values)
  as.list(values)
}
cpu_seconds <- function(work) sum(system.time(work)[c("user.self", "sys.self")])

source(arguments[1])
set.seed(settings$seed)
starts <- lapply(c("start1.R", "start2.R"), read_values)
model <- nimbleModel(code, constants = read_values("data.R"), inits = starts[[1]])
mcmc <- compileNimble(model, buildMCMC(model, monitors = arguments[-(1:5)]))[[2]]

iterate <- function(n) {
  runMCMC(mcmc, n, nburnin = floor(settings$warm_up * n), thin = 1 + n %/% settings$most,
          nchains = 2, inits = starts, progressBar = FALSE)
}
n <- 10
repeat {
  spent <- cpu_seconds(iterate(n))
  if (spent >= settings$seconds / 20) break
  n <- 3 * n
}
spent <- cpu_seconds(chains <- iterate(ceiling(n * settings$seconds / spent)))
for (i in 1:2) write.csv(chains[[i]], paste0("chain", i, ".csv"), row.names = FALSE)
writeLines(c(format(spent), format(packageVersion("nimble"))), "report")
