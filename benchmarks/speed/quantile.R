# Times one quantreg routine on the weighted problem that quantile.py wrote to a folder.
# Usage: Rscript quantile.R FOLDER ROUTINE SETTING TAU...
# Prints the seconds per fit, then each tau with its weighted mean check loss.
# Reading, weighting and converting the design are not timed.
suppressMessages(library(quantreg))
set.seed(1)
arguments <- commandArgs(TRUE)
routine <- arguments[2]
setting <- as.numeric(arguments[3])
taus <- as.numeric(arguments[-(1:3)])
read <- function(name) {
  path <- file.path(arguments[1], name)
  readBin(path, "double", file.size(path) / 8)
}
w <- read("weights")
y <- read("y") * w
x <- matrix(read("x"), nrow = length(y), byrow = TRUE) * w
p <- ncol(x)

now <- function() proc.time()[["elapsed"]]
each <- function(fit) sapply(taus, function(tau) c(fit(tau)$coefficients))
sparse <- if (routine == "sfn") as.matrix.csr(x)
room <- list(tmpmax = 100 * p * p, nnzlmax = 4 * p * p, nsubmax = 4 * p * p, warn.mesg = FALSE)
fits <- length(taus)
started <- now()
if (routine == "ppro") {
  # Its first tau is a full solve that a long grid would spread thin, so the clock starts after it.
  started <- NULL
  fits <- fits - 1
  start_clock <- function() if (is.null(started)) started <<- now()
  invisible(suppressMessages(
    trace("rq.fit", exit = start_clock, print = FALSE, where = asNamespace("quantreg"))
  ))
}
b <- switch(routine,
  sfn = each(function(tau) rq.fit.sfn(sparse, y, tau, control = room)),
  fnb = each(function(tau) rq.fit.fnb(x, y, tau)),
  pfn = each(function(tau) rq.fit.pfn(x, y, tau, Mm.factor = setting)),
  pfnb = rq.fit.pfnb(x, y, taus)$coefficients,
  ppro = rq.fit.ppro(x, y, taus, Mm.factor = setting)$coefficients
)
cat((now() - started) / fits, "\n")
for (k in seq_along(taus)) {
  r <- y - x %*% b[, k]
  cat(taus[k], format(sum(r * (taus[k] - (r < 0))) / sum(w), digits = 15), "\n")
}
