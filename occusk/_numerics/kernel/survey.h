/* One single-season data set, and its compression to a shorter one with the same likelihood. */

#include "arithmetic.h"

/* The designs are column-major. Site i has visits edges[i] up to edges[i + 1]. `sign` is +1 for
   a detection and −1 for none. `log_if_empty` is −inf at a site with a detection, and otherwise
   0. */
typedef struct {
    Index n_sites, n_visits, n_occupancy, n_detection;
    const Index *edges;
    const double *occupancy, *detection, *sign, *log_if_empty, *weights;
    /* These may be NULL. `copies` says how many identical visits each one stands for. */
    const double *copies, *site_offset, *visit_offset;
} Survey;

static bool is_same_visit(const Survey *survey, Index first, Index second) {
    bool same = survey->sign[first] == survey->sign[second];
    for (Index j = 0; j < survey->n_detection; j++) {
        const double *column = survey->detection + j * survey->n_visits;
        same &= column[first] == column[second];
    }
    return same;
}

static double *gather(const double *from, Index stride, Index width, const Index *rows, Index n,
                      double **space) {
    double *to = *space;
    for (Index j = 0; j < width; j++)
        for (Index i = 0; i < n; i++) to[j * n + i] = from[j * stride + rows[i]];
    *space += n * width;
    return to;
}

/* Keep the sites that have a weight and a visit, which in a resample is two in three, and merge a
   site's identical visits. `indices` and `space` have the room that `maximize_all` gives them. */
static Survey shorten(const Survey *from, Index *indices, double *space) {
    Index *sites = indices, *edges = sites + from->n_sites, *visits = edges + from->n_sites + 1;
    Index n = 0, m = edges[0] = 0, n_merged = 0;
    double *copies = space;
    for (Index site = 0; site < from->n_sites; site++) {
        if (from->weights[site] == 0 || from->edges[site + 1] == from->edges[site]) continue;
        Index latest[2] = {-1, -1}; /* The site's last miss and last detection. */
        for (Index visit = from->edges[site]; visit < from->edges[site + 1]; visit++) {
            Index *like = &latest[from->sign[visit] > 0];
            if (*like >= 0 && is_same_visit(from, visit, visits[*like])) copies[*like]++, n_merged++;
            else *like = m++, visits[*like] = visit, copies[*like] = 1;
        }
        sites[n++] = site, edges[n] = m;
    }
    Survey to = {n, m, from->n_occupancy, from->n_detection, edges, .copies = n_merged ? copies : NULL};
    space += m;
    to.occupancy = gather(from->occupancy, from->n_sites, from->n_occupancy, sites, n, &space);
    to.detection = gather(from->detection, from->n_visits, from->n_detection, visits, m, &space);
    to.sign = gather(from->sign, 0, 1, visits, m, &space);
    to.log_if_empty = gather(from->log_if_empty, 0, 1, sites, n, &space);
    to.weights = gather(from->weights, 0, 1, sites, n, &space);
    return to;
}
