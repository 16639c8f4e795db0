/* Loops that the NumPy code calls: Bernoulli log-probabilities, intervals of probabilities, a
   sparse triangular solve, and the moving of dense blocks. */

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

INLINE double inverse_logit(double x) {
    const double odds = lesser_odds(x);
    return larger(odds, 1 - is_negative(x)) / (1 + odds);
}

/* Write the estimates, their standard errors, and the lower and upper limits, as four runs of n.
   It follows ../core/intervals.py under the logit. `due` may be NULL. `tuning` holds z, and then
   the least rise and the most margins of an upper limit. */
INLINE void logit_intervals_body(const double *x, const double *variance, const double *due, Index n, double *out,
                                 const double *tuning) {
    const double z = tuning[0], small_rise = tuning[1], most_margins = tuning[2];
    double *estimate = out, *se = out + n, *lower = out + 2 * n, *upper = out + 3 * n;
    VECTOR for (Index i = 0; i < n; i++) {
        const double odds = lesser_odds(x[i]), error = sqrt(variance[i]);
        estimate[i] = inverse_logit(x[i]), se[i] = error * odds / ((1 + odds) * (1 + odds));
        lower[i] = inverse_logit(x[i] - z * error), upper[i] = inverse_logit(x[i] + z * error);
    }
    if (due) VECTOR for (Index i = 0; i < n; i++) {
        const double psi = estimate[i], share = smaller((1 - psi) * z * sqrt(due[i]), 1 - 1e-9);
        const double reach = psi * share / (1 - share);
        const double rest = inverse_logit(x[i] + z * sqrt(larger(variance[i] - due[i], 0))) - psi;
        const double furthest = inverse_logit(x[i] + most_margins * z * sqrt(variance[i]));
        upper[i] = larger(upper[i], smaller(psi + sqrt(reach * reach + rest * rest) - small_rise, furthest));
    }
}
WIDEST(logit_intervals, (const double *x, const double *v, const double *due, Index n, double *out, const double *tuning),
       (x, v, due, n, out, tuning))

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

/* Add the lower triangles of n square blocks to that of `whole`, each at its own rising places.
   If `taking`, fill the blocks from that triangle. Return false if a place is out of range. */
static bool move_blocks_of(double *whole, Index order, double *blocks, const Index *places, Index n,
                           Index size, bool taking) {
    for (Index i = 0; i < n * size; i++)
        if ((size_t)places[i] >= (size_t)order) return false;
    for (double *block = blocks; n--; block += size * size, places += size) {
        for (Index i = 0; i < size; i++) {
            double *line = whole + places[i] * order, *own = block + i * size;
            if (taking) for (Index j = 0; j <= i; j++) own[j] = line[places[j]];
            else for (Index j = 0; j <= i; j++) line[places[j]] += own[j];
        }
        /* The triangle is mirrored eight rows at a time, which stay in the cache. */
        for (Index top = 0; taking && top < size; top += 8)
            for (Index j = top + 1; j < size; j++)
                for (Index i = top; i < top + 8 && i < j; i++) block[i * size + j] = block[j * size + i];
    }
    return true;
}
