# The usual alternative: a penalised spline through the counts in 400 even bins, and its 95% band.
#   Rscript mgcv.R FILE END
# FILE holds event times between 0 and END, one to a line.
suppressPackageStartupMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
edges <- seq(0, as.numeric(given[2]), length.out = 401)
times <- scan(given[1], quiet = TRUE)
binned <- data.frame(
  time = head(edges, -1) + diff(edges) / 2,
  count = as.vector(table(cut(times, edges, include.lowest = TRUE)))
)
curve <- predict(gam(count ~ s(time, bs = "cr", k = 40), poisson, binned, method = "REML"), se.fit = TRUE)
band <- exp(cbind(curve$fit - 1.96 * curve$se.fit, curve$fit, curve$fit + 1.96 * curve$se.fit)) / edges[2]
cat(nrow(band), "\n")
