# Writes synthetic data, and mgcv's fits to them, for test_gam.py. Run from this folder: Rscript make.R
library(mgcv)
set.seed(11)
n <- 300
d <- data.frame(x = round(runif(n, 20, 130)), z = round(runif(n), 3), v = round(rnorm(n), 2),
                g = sample(c("a", "b", "c"), n, TRUE), tow = sample(paste0("t", 1:15), n, TRUE),
                trials = rpois(n, 12) + 1, shift = round(rnorm(n, 0, 0.3), 2), w = round(runif(n, 0.5, 2), 2),
                stringsAsFactors = TRUE)
eta <- with(d, sin(x / 18) + 2 * (z - 0.5)^2 + z * (x - 75) / 60 + 0.3 * (g == "b") + rnorm(15, 0, 0.3)[tow] + shift)
d$share <- rbinom(n, d$trials, plogis(eta)) / d$trials
d$level <- round(eta + rnorm(n, 0, 0.4 / sqrt(d$w)), 3)
d$amount <- round(rTweedie(exp(eta), 1.4, 1.2), 3)
write.csv(d, "data.csv", row.names = FALSE, quote = FALSE)

models <- list(
  binomial = c('s(x)', 's(x, bs="cr", k=7)', 's(x, bs="cs") + s(v, bs="cs", k=5)', 's(x, bs="ts") + s(v, bs="ts", k=6)',
               's(x, z, k=20)', 's(z, v, bs="ts", k=12) + s(x)', 's(x, z, v, k=25)', 's(x, m=3) + s(z, m=1)',
               'te(x, z)', 'te(x, z, bs="tp", k=c(6, 4))', 'te(x, z, v, d=c(1, 2), k=c(5, 6))', 'te(x, z, v, k=3)',
               'ti(x) + ti(z) + ti(x, z)', 's(x) + te(x, z)', 's(z) + s(z, v, k=12) + x', 'x + s(x)',
               's(x) + s(tow, bs="re")', 's(x) + s(tow, v, bs="re")', 'g + s(x, by=g, k=6)', 's(x) + s(x, by=z, k=5)',
               's(log(x), k=6, fx=TRUE) + g * z + I(z^2) + offset(0.1 * v)', '0 + g + s(x)'),
  quasibinomial = 's(x) + s(z) + g', gaussian = 's(x) + ti(z) + ti(x, z)',
  tweedie = 's(x) + s(z, k=5)', tweedie_1.3 = 'te(x, z) + g')
# The last two rows lie beyond the data.
new <- d[1:10, ]; new$x[9:10] <- c(10, 150); new$z[9:10] <- c(1.2, -0.1)
rows <- NULL
for (family in names(models)) for (formula in models[[family]]) {
  counts <- grepl("binomial", family)
  d$y <- if (counts) d$share else if (family == "gaussian") d$level else d$amount
  d$weight <- if (counts) d$trials else d$w
  fit <- gam(as.formula(paste("y ~", formula)), data = d, weights = weight, offset = shift, method = "REML",
             family = switch(family, tweedie = tw(), tweedie_1.3 = Tweedie(1.3), match.fun(family)()))
  link <- predict(fit, new, se.fit = TRUE)
  confounded <- if (formula == 's(x) + s(z) + g') concurvity(fit)[1:2, "s(z)"] else c(NA, NA)
  rows <- rbind(rows, data.frame(family, formula, t(signif(c(edf = sum(fit$edf), scale = fit$sig2, aic = AIC(fit),
                                 concurvity = unname(confounded), fit = unname(link$fit), se = unname(link$se.fit)), 6))))
}
write.csv(rows, "expected.csv", row.names = FALSE)
