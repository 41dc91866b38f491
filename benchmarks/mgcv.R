# The usual alternative: a penalised spline through the counts in 400 even bins, and its 95% band.
#   Rscript mgcv.R FILE END [FILE ...]
# Each FILE holds event times between 0 and END, one to a line. FILE.band gets the rate and the ends
# of its band at the middles of 200 even stretches.
suppressPackageStartupMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
edges <- seq(0, as.numeric(given[2]), length.out = 401)
asked <- data.frame(time = edges[seq(2, 400, 2)])
for (file in given[-2]) {
  binned <- data.frame(
    time = head(edges, -1) + diff(edges) / 2,
    count = as.vector(table(cut(scan(file, quiet = TRUE), edges, include.lowest = TRUE)))
  )
  spline <- gam(count ~ s(time, bs = "cr", k = 40), poisson, binned, method = "REML")
  curve <- predict(spline, asked, se.fit = TRUE, unconditional = TRUE)
  logs <- cbind(curve$fit, curve$fit - 1.96 * curve$se.fit, curve$fit + 1.96 * curve$se.fit)
  write.table(exp(logs) / edges[2], paste0(file, ".band"), row.names = FALSE, col.names = FALSE)
}
