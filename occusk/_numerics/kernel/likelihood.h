/* The logit likelihood of one data set, with its derivatives. It follows ../likelihood.py.

   An outcome with the log-odds m has the log-probability min(m, 0) − log(1 + exp(−|m|)). */

#include "survey.h"

/* The most coefficients in a fit. */
#define MOST 24

/* A value, its gradient, and minus its Hessian, which is packed at the size of the fit. */
typedef struct {
    double value, gradient[MOST], information[MOST * MOST];
} Derivatives;

/* Working arrays. `shift` has a column for each coefficient of detection: the difference that
   presence makes to a site's score. */
typedef struct {
    double *predictor, *odds, *likeliest, *odds_given_history, *present, *slope, *curvature;
    double *minus_variance, *shift;
} BySite;
typedef struct {
    double *margin, *odds, *log_probability, *slope, *curvature, *present;
} ByVisit;

/* How many doubles of working space `derivatives` needs. */
static size_t working_size(const Survey *survey) {
    return survey->n_sites * (8 + survey->n_detection) + survey->n_visits * 6;
}

/* Write a linear predictor, and the odds of the less likely outcome. */
static void predict(const double *design, Index n, Index width, const double *coefficients,
                    double *predictor, double *odds) {
    VECTOR for (Index i = 0; i < n; i++) predictor[i] = design[i] * coefficients[0];
    for (Index j = 1; j < width; j++)
        VECTOR for (Index i = 0; i < n; i++) predictor[i] += design[j * n + i] * coefficients[j];
    VECTOR for (Index i = 0; i < n; i++) odds[i] = lesser_odds(predictor[i]);
}

static void visit_outcomes(const Arranged *data, ByVisit visit) {
    VECTOR for (Index v = 0; v < data->n_visits; v++) {
        const double margin = visit.margin[v], odds = visit.odds[v], count = data->counts[v];
        const double against = is_negative(margin), likelier = 1 / (1 + odds);
        visit.log_probability[v] = count * (margin * against - log_ratio(odds, 0));
        visit.slope[v] = count * likelier * larger(odds, against);
        visit.curvature[v] = count * odds * likelier * likelier;
    }
}

/* Weigh an occupied site against an empty one, and return the log-likelihood. */
static double mix(const Arranged *data, BySite site, ByVisit visit) {
    /* `likeliest` is log P(history, the likelier state) + log(1 + odds). */
    VECTOR for (Index i = 0; i < data->n_sites; i++) {
        site.likeliest[i] = smaller(site.predictor[i], 0);
        site.odds_given_history[i] = 0, site.present[i] = 1;
    }
    for (Index v = 0; v < data->n_visits; v++)
        site.likeliest[data->owner[v]] += visit.log_probability[v];
    VECTOR for (Index i = 0; i < data->n_blank; i++) {
        const double occupied = site.likeliest[i], empty = smaller(-site.predictor[i], 0);
        const double odds = site.odds_given_history[i] = lesser_odds(occupied - empty);
        site.present[i] = larger(odds, is_negative(empty - occupied)) / (1 + odds);
        site.likeliest[i] = larger(occupied, empty);
    }

    double total = 0;
    VECTOR_SUM for (Index i = 0; i < data->n_sites; i++) {
        const double weight = data->weights[i], chance = site.present[i], odds = site.odds[i];
        const double against = is_negative(site.predictor[i]), likelier = 1 / (1 + odds);
        total += weight * (site.likeliest[i] + log_ratio(site.odds_given_history[i], odds));
        site.present[i] = weight * chance;
        site.minus_variance[i] = weight * chance * (chance - 1);
        site.slope[i] =
            likelier * (chance * larger(odds, against) - (1 - chance) * larger(odds, 1 - against));
        site.curvature[i] = weight * odds * likelier * likelier + site.minus_variance[i];
    }
    return total;
}

WIDEST static void derivatives(const Arranged *data, const double *coefficients, double *work,
                               Derivatives *at) {
    const Index n = data->n_sites, n_blank = data->n_blank, m = data->n_visits;
    const Index split = data->n_occupancy, width = data->n_detection, size = split + width;
    const ByVisit visit = {work, work + m, work + 2 * m, work + 3 * m, work + 4 * m, work + 5 * m};
    double *w = work + 6 * m;
    const BySite site = {w,         w + n,     w + 2 * n, w + 3 * n, w + 4 * n,
                         w + 5 * n, w + 6 * n, w + 7 * n, w + 8 * n};

    predict(data->occupancy, n, split, coefficients, site.predictor, site.odds);
    predict(data->detection, m, width, coefficients + split, visit.margin, visit.odds);
    visit_outcomes(data, visit);
    at->value = mix(data, site, visit);
    VECTOR for (Index v = 0; v < m; v++) {
        visit.present[v] = site.present[data->owner[v]];
        visit.curvature[v] *= visit.present[v];
    }

    for (Index j = 0; j < split; j++) {
        const double *column = data->occupancy + j * n;
        at->gradient[j] = weighted_dot(column, site.slope, data->weights, n);
        for (Index k = 0; k <= j; k++)
            at->information[j * size + k] =
                weighted_dot(column, data->occupancy + k * n, site.curvature, n);
    }
    for (Index j = 0; j < width; j++) {
        const double *column = data->detection + j * m;
        double *shift = site.shift + j * n, *row = at->information + (split + j) * size;
        at->gradient[split + j] = weighted_dot(column, visit.slope, visit.present, m);
        memset(shift, 0, sizeof(double) * n_blank);
        for (Index v = 0; v < data->n_blank_visits; v++)
            shift[data->owner[v]] += visit.slope[v] * column[v];
        for (Index k = 0; k < split; k++)
            row[k] = weighted_dot(shift, data->occupancy + k * n, site.minus_variance, n_blank);
        for (Index k = 0; k <= j; k++)
            row[split + k] = weighted_dot(column, data->detection + k * m, visit.curvature, m) +
                             weighted_dot(shift, site.shift + k * n, site.minus_variance, n_blank);
    }
    for (Index j = 1; j < size; j++)
        for (Index k = 0; k < j; k++) at->information[k * size + j] = at->information[j * size + k];
}
