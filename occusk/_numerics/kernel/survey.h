/* One data set of a problem, and its arrangement for a fast likelihood. */

#include "arithmetic.h"

/* As in `Problem`, with column-major designs. Site i has visits edges[i] up to edges[i + 1]. */
typedef struct {
    Index n_sites, n_visits, n_occupancy, n_detection;
    const Index *edges;
    const double *occupancy, *detection, *sign, *weights;
} Survey;

/* The sites that have a weight and a visit, which in a resample is two in three. The blank ones,
   with no detection, come first, so that no loop has a branch to mispredict. Where a site's visits
   repeat one row of the design, its misses are one visit with a count, and so are its detections.
   Each row of the detection design is multiplied by its visit's sign. */
typedef struct {
    Index n_sites, n_visits, n_occupancy, n_detection, n_blank, n_blank_visits;
    /* The place of each site and visit in the survey, and the site of each visit here. */
    Index *sites, *visits, *owner;
    double *occupancy, *detection, *weights, *counts;
} Arranged;

static bool is_detected(const Survey *survey, Index site) {
    bool detected = false;
    for (Index v = survey->edges[site]; v < survey->edges[site + 1]; v++)
        detected |= survey->sign[v] > 0;
    return detected;
}

static bool is_same_row(const Survey *survey, Index first, Index second) {
    bool same = true;
    for (Index j = 0; j < survey->n_detection; j++) {
        const double *column = survey->detection + j * survey->n_visits;
        same &= column[first] == column[second];
    }
    return same;
}

static void add_site(const Survey *from, Index site, Arranged *to) {
    Index latest[2] = {-1, -1}; /* The site's last miss and last detection. */
    for (Index visit = from->edges[site]; visit < from->edges[site + 1]; visit++) {
        Index *like = &latest[from->sign[visit] > 0];
        if (*like < 0 || !is_same_row(from, visit, to->visits[*like])) {
            *like = to->n_visits++;
            to->visits[*like] = visit, to->owner[*like] = to->n_sites, to->counts[*like] = 0;
        }
        to->counts[*like]++;
    }
    to->weights[to->n_sites] = from->weights[site];
    to->sites[to->n_sites++] = site;
}

/* Fill `to`, which has room for the whole survey. */
static void arrange(const Survey *from, Arranged *to) {
    to->n_sites = to->n_visits = 0;
    to->n_occupancy = from->n_occupancy, to->n_detection = from->n_detection;
    for (int detected = 0; detected < 2; detected++) {
        to->n_blank = to->n_sites, to->n_blank_visits = to->n_visits;
        for (Index site = 0; site < from->n_sites; site++)
            if (is_detected(from, site) == detected && from->weights[site] != 0 &&
                from->edges[site + 1] > from->edges[site])
                add_site(from, site, to);
    }
    for (Index j = 0; j < from->n_occupancy; j++)
        for (Index i = 0; i < to->n_sites; i++)
            to->occupancy[j * to->n_sites + i] = from->occupancy[j * from->n_sites + to->sites[i]];
    for (Index j = 0; j < from->n_detection; j++)
        for (Index v = 0; v < to->n_visits; v++)
            to->detection[j * to->n_visits + v] =
                from->detection[j * from->n_visits + to->visits[v]] * from->sign[to->visits[v]];
}
