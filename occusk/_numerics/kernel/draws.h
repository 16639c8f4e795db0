/* The mean, sd and two quantiles of a probability, from draws of its logit. */

static int by_size(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

INLINE double count_below(const double *x, Index n, double limit) {
    Index total = 0;
    VECTOR_SUM for (Index i = 0; i < n; i++) total += x[i] < limit;
    return total;
}

/* Write the order statistics k and k + 1 into `pair`. They are first bracketed by counting, from
   a `guess` of their value and the `density` of draws per unit there. `few` is working space. */
INLINE void select_pair(const double *x, Index n, Index k, double guess, double density, double *few, double *pair) {
    double low = -INFINITY, high = INFINITY;
    Index below = 0, within = n;
    for (int round = 0; round < 12 && within - below > 48; round++) {
        const Index count = count_below(x, n, guess);
        if (count <= k) low = guess, below = count;
        if (count > k + 1) high = guess, within = count;
        guess += (k + (k - below > within - k ? -12 : 13) - count) / density;
        if (!(guess > low && guess < high)) guess = (low + high) / 2;
    }
    Index found = 0;
    for (Index first = 0; first < n; first += 16) {
        const Index size = n - first < 16 ? n - first : 16;
        if (size == 16 && count_below(x + first, 16, low) == count_below(x + first, 16, high)) continue;
        for (Index i = first; i < first + size; i++) few[found] = x[i], found += (x[i] >= low) & (x[i] < high);
    }
    if (found > 64) qsort(few, found, sizeof(double), by_size);
    for (Index i = 0; i < found; i++) {
        const Index rank = found > 64 ? i : count_below(few, found, few[i]);
        /* Equal values share the lowest of their ranks, so take the largest that is low enough. */
        for (int j = 0; j < 2; j++)
            if (below + rank <= k + j) pair[j] = larger(pair[j], few[i]);
    }
}

INLINE double from_odds(double odds, double logit) {
    return larger(odds, 1 - is_negative(logit)) / (1 + odds);
}
INLINE double probability(double logit) { return from_odds(lesser_odds(logit), logit); }

/* Write the mean, sd, and lower and upper limits into `out`. `tail` is the probability below the
   lower limit, and `z` its normal quantile. `space` has n + 1 numbers. */
INLINE void summarise_body(const double *x, Index n, double tail, double z, double *space, double *out) {
    const double near = probability(x[0]), origin = x[0];
    double a = 0, b = 0, c = 0, d = 0;
    VECTOR for (Index i = 0; i < n; i++) space[i] = lesser_odds(x[i]);
    VECTOR for (Index i = 0; i < n; i++) space[i] = from_odds(space[i], x[i]) - near;
    VECTOR_SUMS for (Index i = 0; i < n; i++) {
        const double step = x[i] - origin;
        a += space[i], b += space[i] * space[i], c += step, d += step * step;
    }
    out[0] = near + a / n, out[1] = sqrt(larger(b - a * a / n, 0) / (n - 1));
    const double mean = origin + c / n, sd = sqrt(larger(d - c * c / n, 0) / n);
    for (int side = 0; side < 2; side++) {
        const double place = (n - 1) * (side ? 1 - tail : tail);
        const Index k = smaller(place, n - 2);
        double pair[2] = {-INFINITY, -INFINITY};
        select_pair(x, n, k, mean + (side ? -z : z) * sd, 0.4 * n * exp(-z * z / 2) / sd, space, pair);
        out[2 + side] = probability(pair[0]) + (place - k) * (probability(pair[1]) - probability(pair[0]));
    }
    if (!isfinite(c)) out[0] = out[1] = out[2] = out[3] = NAN;
}
WIDEST(summarise, (const double *x, Index n, double tail, double z, double *space, double *out),
       (x, n, tail, z, space, out))
