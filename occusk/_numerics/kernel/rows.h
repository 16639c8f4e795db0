/* Two loops that the NumPy code calls: Bernoulli log-probabilities, and a sparse triangular
   solve. */

/* Write the log-probability of each outcome under the logit and, unless `slope` is NULL, its
   first and minus its second derivative. `sign` is +1 for the event and −1 for its complement;
   NULL means +1. */
INLINE void logit_outcomes_body(const double *predictor, const double *sign, Index n, double *value, double *slope,
                                double *curvature) {
    double odds[512], signs[512];
    for (int i = 0; i < 512 && !sign; i++) signs[i] = 1;
    for (Index first = 0; first < n; first += 512) {
        const Index m = n - first < 512 ? n - first : 512;
        const double *x = predictor + first, *s = sign ? sign + first : signs;
        VECTOR for (Index i = 0; i < m; i++) odds[i] = lesser_odds(x[i] * s[i]);
        VECTOR for (Index i = 0; i < m; i++) value[first + i] = smaller(0, x[i] * s[i]) - log_ratio(odds[i], 0);
        if (slope) VECTOR for (Index i = 0; i < m; i++) {
            const double likelier = 1 / (1 + odds[i]);
            slope[first + i] = s[i] * likelier * larger(odds[i], is_negative(x[i] * s[i]));
            curvature[first + i] = odds[i] * likelier * likelier;
        }
    }
}
WIDEST(logit_outcomes, (const double *x, const double *sign, Index n, double *a, double *b, double *c), (x, sign, n, a, b, c))

/* Solve with I − W or its transpose, in place. Row i of W has weights[i] in the columns
   neighbors[i], and is zero from the diagonal on. Return false if an index is out of range. */
static bool substitute_rows(const Index *neighbors, const double *weights, double *x, Index n,
                            Index width, bool transposed) {
    for (Index step = 0; step < n; step++) {
        const Index i = transposed ? n - 1 - step : step, *columns = neighbors + i * width;
        const double *row = weights + i * width, here = x[i];
        double total = here;
        for (Index j = 0; j < width; j++) {
            if ((size_t)columns[j] >= (size_t)n) return false;
            if (transposed) x[columns[j]] += row[j] * here;
            else total += row[j] * x[columns[j]];
        }
        x[i] = total;
    }
    return true;
}
