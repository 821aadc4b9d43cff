# Writes survey.json: a generated sample, and what R's survey package makes of it.
suppressMessages(library(survey))
set.seed(1)
n <- 120
data <- data.frame(stratum = rep(1:3, c(30, 40, 50)), psu = rep(1:5, length.out = n))
data$x <- round(rnorm(n) + data$psu / 3, 3)
data$y <- round(1 + 2 * data$x + data$stratum + rnorm(n) * (1 + abs(data$x)), 3)
data$pw <- round(c(10, 25, 60)[data$stratum] * runif(n, 0.5, 2), 2)
data$cluster <- data$stratum * 10 + data$psu
data$domain <- data$cluster != 11 & data$cluster != 23 & data$x > -1

both <- svydesign(~psu, strata = ~stratum, weights = ~pw, data = data, nest = TRUE)
designs <- list(
  rows = svydesign(~1, weights = ~pw, data = data),
  strata = svydesign(~1, strata = ~stratum, weights = ~pw, data = data),
  clusters = svydesign(~cluster, weights = ~pw, data = data),
  both = both,
  domain = subset(both, domain),
  domain_of_rows = subset(svydesign(~1, strata = ~stratum, weights = ~pw, data = data), domain)
)
fits <- lapply(designs, function(design) {
  table <- summary(svyglm(y ~ x, design))$coefficients
  list(params = table[, 1], bse = table[, 2], pvalues = table[, 4])
})
result <- list(survey = as.character(packageVersion("survey")), data = as.list(data), fits = fits)
writeLines(jsonlite::toJSON(result, digits = NA, auto_unbox = TRUE), "survey.json")
