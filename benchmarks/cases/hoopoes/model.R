# The model of examples/hoopoes.py for NIMBLE's default samplers, with centred year effects. Exact.

# A row of an m-array in one node, which spares NIMBLE a node for each cell.
marray_row <- nimbleFunction(
  run = function(i = double(), phi_first = double(), p_first = double(), phi = double(1),
                 p = double()) {
    returnType(double(1))
    K <- length(phi)
    cells <- numeric(K + 1)
    cells[i] <- phi_first * p_first
    missed <- phi_first * (1 - p_first)
    j <- i + 1
    while (j <= K) {
      cells[j] <- missed * phi[j] * p
      missed <- missed * phi[j] * (1 - p)
      j <- j + 1
    }
    cells[K + 1] <- 1 - sum(cells)
    return(cells)
  }
)

code <- nimbleCode({
  phi_j ~ dunif(0, 1)
  phi_a ~ dunif(0, 1)
  omega ~ dunif(0, 3)
  f1 ~ dunif(0, 10)
  f2 ~ dunif(0, 10)
  p ~ dunif(0, 1)
  p_j ~ dunif(0, 1)
  sigma ~ dunif(0.4, 20)
  phi_j_sd ~ dunif(0, 3)
  phi_a_sd ~ dunif(0, 3)
  omega_sd ~ dunif(0, 3)
  f1_sd ~ dunif(0, 3)
  f2_sd ~ dunif(0, 3)

  for (stage in 1:3) { x[1, stage] ~ dcat(flat[1:50]) }
  for (t in 1:K) {
    logit(juvenile[t]) ~ dnorm(logit(phi_j), sd = phi_j_sd)
    logit(adult[t]) ~ dnorm(logit(phi_a), sd = phi_a_sd)
    log(immigration[t]) ~ dnorm(log(omega), sd = omega_sd)
    x[t + 1, 1] ~ dpois(juvenile[t] * (novice[t] * (x[t, 1] + x[t, 3]) + older[t] * x[t, 2]) / 2)
    x[t + 1, 2] ~ dbin(adult[t], N[t])
    x[t + 1, 3] ~ dpois(immigration[t] * N[t])
    q[1, t, 1:(K + 1)] <- marray_row(t, juvenile[t], p_j, adult[1:K], p)
    q[2, t, 1:(K + 1)] <- marray_row(t, adult[t], p, adult[1:K], p)
    for (age in 1:2) { m[age, t, 1:(K + 1)] ~ dmulti(q[age, t, 1:(K + 1)], released[age, t]) }
  }
  for (t in 1:(K + 1)) {
    log(novice[t]) ~ dnorm(log(f1), sd = f1_sd)
    log(older[t]) ~ dnorm(log(f2), sd = f2_sd)
    fledglings[t, 1] ~ dpois(novice[t] * broods[t, 1])
    fledglings[t, 2] ~ dpois(older[t] * broods[t, 2])
    N[t] <- sum(x[t, 1:3])
    y[t] ~ dnorm(N[t], sd = sigma)
  }
})
