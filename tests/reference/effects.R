# Writes effects.json. From the project's root: Rscript tests/reference/effects.R
# Needs Debian's r-cran-car, r-cran-emmeans, r-cran-sandwich and r-cran-jsonlite.
suppressMessages({library(car); library(emmeans); library(sandwich)})
emm_options(msg.interaction = FALSE)

# An unbalanced table. "full" has rows in every cell of a by b, and "gap" has an empty cell.
set.seed(1)
n <- 90
full <- data.frame(
  a = sample(c("p", "q", "r"), n, TRUE, c(0.5, 0.3, 0.2)), b = sample(c("u", "v", "w"), n, TRUE),
  dose = sample(c(1, 2, 5), n, TRUE), male = rbinom(n, 1, 0.3), x = round(runif(n, 1, 9), 2),
  z = round(rnorm(n), 2), w = sample(1:4, n, TRUE), firm = rep(1:30, 3)
)
full$y <- with(full, round(5 + (a == "q") + (b == "w") * x / 4 + log(x) + z + male + rnorm(n), 2))
gap <- full[!(full$a == "r" & full$b == "w"), ]

anova_of <- function(fit, ...) {
  table <- suppressMessages(Anova(fit, type = 2, ...))
  terms <- rownames(table) != "Residuals"
  list(terms = I(rownames(table)[terms]), df = I(table$Df[terms]), f = I(table$F[terms]))
}
anovas <- list(
  three_way = anova_of(lm(y ~ a * b * x + z, full)),
  weighted = anova_of(lm(y ~ a * b + x, full, weights = w)),
  hc3 = anova_of(lm(y ~ a * b + x, full), white.adjust = "hc3"),
  empty_cell = anova_of(lm(y ~ a * b + x, gap)),
  nested = anova_of(lm(y ~ a + factor(firm %% 6) + factor(firm %% 3), full))
)

means_of <- function(fit, spec, ...) {
  grid <- emmeans(fit, spec, ...)
  means <- as.data.frame(grid)
  pairs <- summary(pairs(grid), infer = TRUE)
  list(
    mean = means$emmean, std_err = means$SE, ci_lower = means$lower.CL, ci_upper = means$upper.CL,
    pairs = list(
      difference = I(pairs$estimate), std_err = I(pairs$SE), pvalue = I(pairs$p.value),
      ci_lower = I(pairs$lower.CL)
    )
  )
}
crossed <- lm(y ~ a * b + x, full)
means <- list(
  crossed = means_of(crossed, ~a),
  by = means_of(crossed, ~ a | b),
  cells = means_of(crossed, ~ a * b),
  at = means_of(crossed, ~a, at = list(x = c(2, 7), b = c("u", "w"))),
  curves = means_of(lm(log(y) ~ a * (x + I(x^2)) + log(x):z + poly(z, 2) + male, full), ~a),
  spline = means_of(lm(y ~ b * splines::bs(x, df = 4), full), ~ b | x, at = list(x = c(2, 7))),
  numbered = means_of(lm(y ~ factor(dose) * male + x, full), ~ dose | male),
  weighted = means_of(lm(y ~ a * b + x, full, weights = w), ~a),
  hc3 = means_of(crossed, ~a, vcov. = vcovHC(crossed, "HC3")),
  empty_cell = means_of(lm(y ~ a * b + x, gap), ~ a | b),
  empty_margin = means_of(lm(y ~ a * b + x, gap), ~a),
  cut = means_of(lm(y ~ a + factor(w %/% 2) + factor(x > 3), full), ~a),
  firms = means_of(lm(y ~ a + x + b + factor(firm), full), ~a)
)

# emtrends takes a forward difference, so its step is made small.
slopes_of <- function(fit, spec, ...) {
  grid <- emtrends(fit, spec, "x", delta.var = 1e-7, ...)
  slopes <- as.data.frame(grid)
  pairs <- summary(pairs(grid))
  list(
    slope = slopes$x.trend, std_err = slopes$SE, ci_lower = slopes$lower.CL,
    pairs = list(difference = I(pairs$estimate), std_err = I(pairs$SE), pvalue = I(pairs$p.value))
  )
}
lines <- lm(y ~ a * b * x + z, full)
slopes <- list(
  lines = slopes_of(lines, ~a),
  cells = slopes_of(lines, ~ b * a),
  curves = slopes_of(lm(y ~ a * (x + I(x^2)) + log(x):z + male:x, full), ~a),
  spline = slopes_of(lm(y ~ b * splines::bs(x, df = 4), full), ~x, at = list(x = c(2, 7))),
  weighted = slopes_of(lm(y ~ a * x, full, weights = w), ~a),
  hc3 = slopes_of(lines, ~a, vcov. = vcovHC(lines, "HC3")),
  firms = slopes_of(lm(y ~ a * x + factor(firm), full), ~a)
)

undone <- function(grid) {
  means <- as.data.frame(summary(grid, type = "response"))
  pairs <- summary(pairs(grid), type = "response", infer = TRUE)
  list(
    mean = means[[2]], std_err = means$SE, ci_lower = means$lower.CL, ci_upper = means$upper.CL,
    pairs = list(name = names(pairs)[2], value = pairs[[2]], std_err = pairs$SE, t = pairs$t.ratio,
      pvalue = pairs$p.value, ci_lower = pairs$lower.CL)
  )
}
original <- lapply(
  c(log = "log(y)", log10 = "log10(y)", log2 = "log2(y)", log1p = "log1p(y)", sqrt = "sqrt(y)"),
  function(response) {
    fit <- do.call("lm", list(as.formula(paste(response, "~ a * b + x")), quote(full)))
    undone(emmeans(fit, ~a))
  }
)
original$reciprocal <- undone(update(emmeans(lm(1 / y ~ a * b + x, full), ~a), tran = "inverse"))

versions <- sapply(c("car", "emmeans"), function(name) as.character(packageVersion(name)))
jsonlite::write_json(
  list(versions = as.list(versions), data = as.list(full), anova = anovas, means = means,
    slopes = slopes, original = original),
  "tests/reference/effects.json", auto_unbox = TRUE, digits = 10, na = "null"
)
