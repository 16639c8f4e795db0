/* The single-season logit likelihood of one data set, with its derivatives. It follows
   ../single/likelihood.py.

   An outcome with the log-odds m has the log-probability min(m, 0) − log(1 + exp(−|m|)). The
   second terms of a site's visits are multiplied together, so that one logarithm serves them
   all. The sites are taken in tiles: blocks that are small enough to stay in cache. */

#include "survey.h"

/* The most coefficients in a fit; the sites and usual visits of a tile; and the most visits whose
   product cannot overflow. */
enum { MOST = 24, TILE_SITES = 200, TILE_VISITS = 1000, LONGEST_PRODUCT = 1000 };
/* What a pass computes. */
enum { VALUE_ONLY, WITH_GRADIENT, WITH_INFORMATION };

/* A value, its gradient, and minus its Hessian, which is packed at the size of the fit. */
typedef struct {
    double value, gradient[MOST], information[MOST * MOST];
} Derivatives;

/* Working arrays for `n` sites from `first`, and their `m` visits from `start`. A
   log-probability is held as least − log(total). `shift` has a row for each detection
   coefficient, which holds each site's score if it is occupied. */
typedef struct {
    Index first, n, start, m;
    double predictor[TILE_SITES], least[TILE_SITES], total[TILE_SITES], value[TILE_SITES];
    double present[TILE_SITES], slope[TILE_SITES], curvature[TILE_SITES], variance[TILE_SITES];
    double shift[MOST][TILE_SITES];
    double *visit_least, *visit_total, *visit_slope, *visit_curvature, *visit_share;
} Tile;

/* Costly loops over a tile's own arrays run to a whole number of vectors. */
INLINE Index padded(Index n) { return (n + 3) & ~(Index)3; }

/* Allocate a tile with room for any site of the survey, or return NULL. The caller frees it. */
static Tile *new_tile(const Survey *survey) {
    Index room = TILE_VISITS;
    for (Index i = 0; i < survey->n_sites && survey->n_visits > room; i++)
        if (survey->edges[i + 1] - survey->edges[i] > room) room = survey->edges[i + 1] - survey->edges[i];
    room = padded(room);
    Tile *tile = calloc(1, sizeof(Tile) + 5 * room * sizeof(double));
    if (!tile) return NULL;
    double *space = (double *)(tile + 1);
    tile->visit_least = space, tile->visit_total = space + room;
    tile->visit_slope = space + 2 * room, tile->visit_curvature = space + 3 * room;
    tile->visit_share = space + 4 * room;
    return tile;
}

/* Move to the sites from `first`, and say if there are any before `last`. */
INLINE bool place(Tile *tile, const Index *edges, Index first, Index last) {
    Index n = last - first < TILE_SITES ? last - first : TILE_SITES;
    while (n > 1 && edges[first + n] - edges[first] > TILE_VISITS) n -= 1 + n / 8;
    tile->first = first, tile->n = n, tile->start = edges[first];
    tile->m = edges[first + n] - edges[first];
    return n > 0;
}

/* Write the linear predictor of `n` rows from `first`. */
INLINE void predict(const double *design, Index stride, Index width, const double *offset,
                           const double *coefficients, Index first, Index n, double *predictor) {
    Index j = 0;
    if (offset) memcpy(predictor, offset + first, n * sizeof(double));
    else if (width % 2 && ++j) VECTOR for (Index i = 0; i < n; i++) predictor[i] = design[first + i] * coefficients[0];
    else memset(predictor, 0, n * sizeof(double));
    for (; j < width; j += 2) {
        const bool pair = j + 1 < width;
        const double *one = design + j * stride + first, *two = one + pair * stride;
        const double a = coefficients[j], b = pair ? coefficients[j + 1] : 0;
        VECTOR for (Index i = 0; i < n; i++) predictor[i] += one[i] * a + two[i] * b;
    }
}

/* Turn the predictors in `visit_least` into each visit's log-probability and its derivatives. */
INLINE void visit_outcomes(const Survey *survey, Tile *tile, int order) {
    const double *sign = survey->sign + tile->start;
    double *least = tile->visit_least, *total = tile->visit_total, *odds = tile->visit_share;
    double *slope = tile->visit_slope, *curvature = tile->visit_curvature;
    const Index m = tile->m;
    VECTOR for (Index v = 0; v < m; v++) least[v] *= sign[v];
    VECTOR for (Index v = 0; v < padded(m); v++) odds[v] = lesser_odds(least[v]);
    if (order > VALUE_ONLY) VECTOR for (Index v = 0; v < m; v++) {
        const double likelier = 1 / (1 + odds[v]);
        slope[v] = sign[v] * likelier * larger(odds[v], is_negative(least[v]));
        curvature[v] = odds[v] * likelier * likelier;
    }
    VECTOR for (Index v = 0; v < m; v++) least[v] *= is_negative(least[v]), total[v] = 1 + odds[v];
    if (survey->copies || m > LONGEST_PRODUCT)
        VECTOR for (Index v = 0; v < padded(m); v++) least[v] -= log_ratio(odds[v], 0), total[v] = 1;
    if (survey->copies) {
        const double *copies = survey->copies + tile->start;
        VECTOR for (Index v = 0; v < m; v++) least[v] *= copies[v];
        if (order > VALUE_ONLY)
            VECTOR for (Index v = 0; v < m; v++) slope[v] *= copies[v], curvature[v] *= copies[v];
    }
}

/* Write each site's log-likelihood and chance of presence, and the derivatives in its predictor. */
INLINE void site_outcomes(const Survey *survey, const double *coefficients, Tile *tile, int order) {
    const Index n = tile->n, *edges = survey->edges + tile->first, start = tile->start;
    predict(survey->occupancy, survey->n_sites, survey->n_occupancy, survey->site_offset,
            coefficients, tile->first, n, tile->predictor);
    predict(survey->detection, survey->n_visits, survey->n_detection, survey->visit_offset,
            coefficients + survey->n_occupancy, start, tile->m, tile->visit_least);
    visit_outcomes(survey, tile, order);
    for (Index i = 0; i < n; i++) {
        double least = 0, total = 1;
        SHORT for (Index v = edges[i] - start; v < edges[i + 1] - start; v++)
            least += tile->visit_least[v], total *= tile->visit_total[v];
        tile->least[i] = least, tile->total[i] = total;
    }
    /* Each loop is short, so that the processor can overlap its iterations. */
    const double *log_if_empty = memcpy(tile->slope, survey->log_if_empty + tile->first, n * sizeof(double));
    double *odds = tile->curvature, *odds_given_history = tile->variance;
    VECTOR for (Index i = 0; i < padded(n); i++) odds[i] = lesser_odds(tile->predictor[i]);
    if (!survey->copies) VECTOR for (Index i = 0; i < padded(n); i++) tile->least[i] -= logarithm(tile->total[i]);
    VECTOR for (Index i = 0; i < padded(n); i++) {
        const double logit = tile->predictor[i], occupied = tile->least[i] + logit * is_negative(logit);
        const double empty = smaller(-logit, 0) + log_if_empty[i], lead = occupied - empty;
        odds_given_history[i] = lesser_odds(lead) * (1 - is_negative(log_if_empty[i] + 1));
        tile->present[i] = 1 - is_negative(lead), tile->value[i] = larger(empty, occupied);
    }
    VECTOR for (Index i = 0; i < padded(n); i++) tile->value[i] += log_ratio(odds_given_history[i], odds[i]);
    if (order > VALUE_ONLY) VECTOR for (Index i = 0; i < padded(n); i++) {
        const double given = odds_given_history[i], before = odds[i], likelier = 1 / (1 + before);
        const double chance = larger(given, tile->present[i]) / (1 + given);
        const double against = is_negative(tile->predictor[i]);
        tile->present[i] = chance, tile->variance[i] = chance * (1 - chance);
        tile->slope[i] = likelier * (chance * larger(before, against) - (1 - chance) * larger(before, 1 - against));
        tile->curvature[i] = before * likelier * likelier - tile->variance[i];
    }
}

/* Give each visit its site's `present`. */
INLINE void spread(const Survey *survey, Tile *tile) {
    const Index *edges = survey->edges + tile->first;
    for (Index i = 0; i < tile->n; i++)
        SHORT for (Index v = edges[i] - tile->start; v < edges[i + 1] - tile->start; v++)
            tile->visit_share[v] = tile->present[i];
}

/* Add the tile's part of the observed information, in the lower triangle. */
INLINE void add_information(const Survey *survey, Tile *tile, double *information) {
    const Index n = tile->n, m = tile->m, split = survey->n_occupancy, size = split + survey->n_detection;
    const Index *edges = survey->edges + tile->first, sites = survey->n_sites, visits = survey->n_visits;
    const double *occupancy = survey->occupancy + tile->first, *weights = survey->weights + tile->first;
    const double *detection = survey->detection + tile->start;
    VECTOR for (Index i = 0; i < n; i++) tile->curvature[i] *= weights[i], tile->variance[i] *= weights[i];
    VECTOR for (Index v = 0; v < m; v++) tile->visit_curvature[v] *= tile->visit_share[v];
    for (Index j = 0; j < split; j++)
        for (Index k = 0; k <= j; k++)
            information[j * size + k] += weighted_dot(occupancy + j * sites, occupancy + k * sites, tile->curvature, n);
    for (Index j = 0; j < survey->n_detection; j++) {
        const double *column = detection + j * visits;
        double *shift = tile->shift[j], *row = information + (split + j) * size;
        for (Index i = 0; i < n; i++) {
            double total = 0;
            SHORT for (Index v = edges[i] - tile->start; v < edges[i + 1] - tile->start; v++)
                total += tile->visit_slope[v] * column[v];
            shift[i] = total;
        }
        for (Index k = 0; k < split; k++) row[k] -= weighted_dot(shift, occupancy + k * sites, tile->variance, n);
        for (Index k = 0; k <= j; k++)
            row[split + k] += weighted_dot(column, detection + k * visits, tile->visit_curvature, m) -
                              weighted_dot(shift, tile->shift[k], tile->variance, n);
    }
}

/* Sum the log-likelihood, and its derivatives up to `order`, over the sites from `first` to
   `last`. */
INLINE void derivatives_body(const Survey *survey, Index first, Index last, const double *coefficients,
                               int order, Tile *tile, Derivatives *at) {
    const Index split = survey->n_occupancy, size = split + survey->n_detection;
    memset(at, 0, sizeof(double) * (1 + MOST + (order == WITH_INFORMATION) * size * size));
    for (; place(tile, survey->edges, first, last); first += tile->n) {
        const double *weights = survey->weights + first;
        site_outcomes(survey, coefficients, tile, order);
        double total = 0;
        VECTOR_SUM for (Index i = 0; i < tile->n; i++) total += weights[i] * tile->value[i];
        at->value += total;
        if (order == VALUE_ONLY) continue;
        VECTOR for (Index i = 0; i < tile->n; i++) tile->present[i] *= weights[i];
        spread(survey, tile);
        for (Index j = 0; j < split; j++)
            at->gradient[j] += weighted_dot(survey->occupancy + j * survey->n_sites + first, tile->slope, weights, tile->n);
        for (Index j = 0; j < survey->n_detection; j++)
            at->gradient[split + j] += weighted_dot(survey->detection + j * survey->n_visits + tile->start,
                                                    tile->visit_slope, tile->visit_share, tile->m);
        if (order == WITH_INFORMATION) add_information(survey, tile, at->information);
    }
    for (Index j = 1; j < size && order == WITH_INFORMATION; j++)
        for (Index k = 0; k < j; k++) at->information[k * size + j] = at->information[j * size + k];
}
WIDEST(derivatives,
       (const Survey *survey, Index first, Index last, const double *coefficients, int order, Tile *tile, Derivatives *at),
       (survey, first, last, coefficients, order, tile, at))

/* Write what `site_gradient` returns, for a survey whose offsets are its whole predictors. */
INLINE void site_slopes_body(const Survey *survey, Tile *tile, double *value, double *present,
                               double *by_site, double *by_visit) {
    const double none = 0;
    for (Index first = 0; place(tile, survey->edges, first, survey->n_sites); first += tile->n) {
        site_outcomes(survey, &none, tile, WITH_GRADIENT);
        spread(survey, tile);
        memcpy(value + first, tile->value, tile->n * sizeof(double));
        memcpy(present + first, tile->present, tile->n * sizeof(double));
        memcpy(by_site + first, tile->slope, tile->n * sizeof(double));
        double *out = by_visit + tile->start;
        VECTOR for (Index v = 0; v < tile->m; v++) out[v] = tile->visit_slope[v] * tile->visit_share[v];
    }
}
WIDEST(site_slopes, (const Survey *survey, Tile *tile, double *a, double *b, double *c, double *d),
       (survey, tile, a, b, c, d))
