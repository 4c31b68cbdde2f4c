fit <- function(data) {
  found <- colext(~1, ~1, ~1, ~1, unmarkedMultFrame(data$y, numPrimary = data$n_years))
  -found@negLogLike
}
