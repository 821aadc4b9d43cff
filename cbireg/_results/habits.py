"""What to use in place of the attributes that other packages' results have."""

_GROUPS = {
    "aic bic llf llnull info_criteria": (
        "A robust fit has no likelihood. To choose a model, use compare_f_test(smaller) or "
        "wald_test_terms(), or compare([...]).cross_validate()."
    ),
    "compare_lr_test compare_lm_test": "Use compare_f_test(smaller), which is a Wald test.",
    "summary2": "Use summary(). For the numbers, use params, bse, pvalues and conf_int().",
    "get_influence": (
        "Deleting one row at a time misses outliers that mask each other. Use weights, sresid, "
        "robust_distances, outlier_test() or plot_outlier_map(); for a group of rows, "
        "cbireg.diagnostics.joint_influence(); and for refits, leave_one_out()."
    ),
    "resid_pearson wresid": "Use sresid, the residuals in units of sigma.",
    "mse_resid": "Use scale ** 2, which outliers do not inflate.",
    "ssr ess centered_tss mse_model mse_total": (
        "A fit to one response has its weighted sums of squares in anova. In place of statsmodels' "
        "anova_lm, use wald_test_terms(typ=2) or compare_f_test(smaller)."
    ),
    "HC0_se HC1_se HC2_se HC3_se": 'Use get_robustcov_results("HC3").bse, or another type.',
    "cov_HC0 cov_HC1 cov_HC2 cov_HC3": (
        'Use get_robustcov_results("HC3").cov_params(), or another type.'
    ),
    "bcov_scaled bcov_unscaled normalized_cov_params": "Use cov_params().",
    "prsquared": "Use rsquared.",
    "fit_history": "Use converged and warnings. A CBI fit also has its stages in steps.",
    "load": "Use cbireg.load(path).",
    "remove_data": "A fit needs its model columns, and save() stores no other column.",
    "fit": "This is already the fit: functions such as cbi(formula, data) need no .fit().",
    "coef_ intercept_": "Use params, or for scikit-learn's names cbireg.sklearn.CBIRegressor.",
}
ADVICE = {name: advice for names, advice in _GROUPS.items() for name in names.split()}
