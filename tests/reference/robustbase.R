# Writes robustbase.json. From the project's root: Rscript tests/reference/robustbase.R
# Needs Debian's r-cran-robustbase and r-cran-jsonlite.
library(robustbase)
read <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")), row.names = "obs")

models <- c(
  stackloss = "stack_loss ~ air_flow + water_temp + acid_conc",
  hbk = "y ~ x1 + x2 + x3",
  pendleton_hocking = "y ~ x1 + x2 + x3",
  education = "y ~ x1 + x2 + x3",
  stars_cyg = "log_light ~ log_temp",
  cbi_example = "y ~ x",
  pulp_fiber = "y1 ~ x1 + x2 + x3 + x4"
)
mm <- sapply(names(models), simplify = FALSE, function(name) {
  set.seed(1)
  control <- lmrob.control(nResample = 5000, k.max = 5000, max.it = 5000)
  fit <- lmrob(as.formula(models[[name]]), read(name), control = control)
  list(formula = models[[name]], params = unname(coef(fit)), scale = fit$scale,
       rsquared = summary(fit)$r.squared, rsquared_adj = summary(fit)$adj.r.squared)
})

# Precision weights 1, 2, 3, 1, 2, 3, ...
weighted <- sapply(c("education", "stars_cyg", "pulp_fiber"), simplify = FALSE, function(name) {
  set.seed(1)
  data <- read(name)
  data$w <- rep_len(1:3, nrow(data))
  control <- lmrob.control(nResample = 5000, k.max = 5000, max.it = 5000)
  fit <- lmrob(as.formula(models[[name]]), data, weights = w, control = control)
  list(formula = models[[name]], params = unname(coef(fit)), scale = fit$scale)
})

# MCD regression of the last four columns of pulp_fiber on the first four.
pulp <- as.matrix(read("pulp_fiber"))
mcd <- lapply(c(0.5, 0.75), function(alpha) {
  set.seed(1)
  fit <- covMcd(pulp, alpha = alpha, nsamp = 5000)
  slopes <- solve(fit$cov[1:4, 1:4], fit$cov[1:4, 5:8])
  params <- rbind(fit$center[5:8] - drop(fit$center[1:4] %*% slopes), slopes)
  errors <- fit$cov[5:8, 5:8] - t(slopes) %*% fit$cov[1:4, 1:4] %*% slopes
  resid <- pulp[, 5:8] - cbind(1, pulp[, 1:4]) %*% params
  kept <- mahalanobis(resid, rep(0, 4), errors) <= qchisq(0.99, 4)
  refit <- coef(lm(pulp[kept, 5:8] ~ pulp[kept, 1:4]))
  list(h = fit$quan, params = unname(params), reweighted = unname(refit))
})

version <- as.character(packageVersion("robustbase"))
jsonlite::write_json(list(robustbase = version, lmrob = mm, weighted = weighted, covMcd = mcd),
                     "tests/reference/robustbase.json", auto_unbox = TRUE, digits = 8, pretty = TRUE)
