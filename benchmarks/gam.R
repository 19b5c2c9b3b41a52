# Fits catch-ratio models with mgcv, for gam.py. Usage: Rscript gam.R FOLDER REPEATS
# FOLDER holds pairs.csv and models.csv, and gets a CSV of results for each model.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
setwd(arguments[1])
pairs <- read.csv("pairs.csv", stringsAsFactors = TRUE)
pairs$effort <- with(pairs, log(nmfs_area_swept * nmfs_fraction / (bsfrf_area_swept * bsfrf_fraction)))
models <- read.csv("models.csv")
for (i in seq_len(nrow(models))) {
  formula <- as.formula(paste("cbind(nmfs_measured, bsfrf_measured) ~", models$formula[i]))
  seconds <- Inf
  for (again in seq_len(as.integer(arguments[2]))) {
    took <- system.time(fit <- gam(formula, match.fun(models$family[i])(), pairs, offset = effort, method = "REML"))
    seconds <- min(seconds, took[[1]] + took[[2]])
    if (seconds > 20) break
  }
  link <- predict(fit, pairs, se.fit = TRUE)
  write.csv(data.frame(fit = link$fit, se = link$se.fit, edf = sum(fit$edf), aic = AIC(fit), seconds), paste0(i, ".csv"))
}
