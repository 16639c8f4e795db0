/* Kriging: the regression of a point on its neighbouring knots. It follows ../field/knots.py.
   Points and knots have three coordinates.

   Four points are solved together, one in each lane. A lane keeps its neighbours and their
   correlations from one point to the next, so the work is least if consecutive points are close. */

enum { TOGETHER = 4, MOST_NEIGHBORS = 32, MOST_SETS = 3, CANDIDATES = 4 * MOST_NEIGHBORS };
#define EACH_POINT VECTOR for (int l = 0; l < TOGETHER; l++)
typedef double ByPoint[TOGETHER];

/* The squared reciprocal of the length, the coefficients of t and t² in the polynomial, and the nugget. */
typedef struct { double rate, linear, quadratic, nugget; } Matern;

/* Turn squared distances into correlations. */
INLINE void correlate(double *values, Index n, const Matern shape) {
    VECTOR for (Index i = 0; i < n; i++) {
        const double t = smaller(sqrt(values[i] * shape.rate), 200);
        values[i] = exp_below_zero(-t) * (1 + t * (shape.linear + t * shape.quadratic)) * (t > 0 ? 1 - shape.nugget : 1);
    }
}

INLINE double squared_distance(const double *a, const double *b) {
    const double x = a[0] - b[0], y = a[1] - b[1], z = a[2] - b[2];
    return x * x + y * y + z * z;
}

/* One set of a point's neighbours, and then other knots that may become its neighbours. All the
   rest are further than `radius` from the anchor, which is an earlier point. */
typedef struct {
    double at[3][CANDIDATES], radius;
    const double *anchor;
    Index knots[CANDIDATES], n;
} Candidates;

/* The regressions of four points. Row n of `among` and of `lower` belongs to the point itself. */
typedef struct {
    ByPoint among[MOST_NEIGHBORS + 4][MOST_NEIGHBORS], lower[MOST_NEIGHBORS + 4][MOST_NEIGHBORS + 1];
    ByPoint noise[MOST_NEIGHBORS], closeness[MOST_NEIGHBORS], weights[MOST_NEIGHBORS], left;
    Index neighbors[TOGETHER][MOST_NEIGHBORS];
    Candidates candidates[TOGETHER][MOST_SETS];
} Regressions;

INLINE void put(Candidates *c, Index place, const double *knots, Index knot) {
    c->knots[place] = knot;
    for (int axis = 0; axis < 3; axis++) c->at[axis][place] = knots[3 * knot + axis];
}

/* Make a point the anchor, and the knots nearest to it the candidates after the `size` neighbours.
   `sorted` has the knots in order of their first coordinate. They are tried outwards from the
   point, until that coordinate alone puts them beyond the squared distance `bound`. */
static void anchor_at(Candidates *c, const double *knots, const Index *sorted, Index n_knots, const double *point,
                      Index size, double bound) {
    const Index most = size + size / 2 + 4;
    double squares[CANDIDATES];
    Index found[CANDIDATES], n = 0;
    Index start = 0;
    for (Index stop = n_knots, middle; start < stop;)
        if (knots[3 * sorted[middle = (start + stop) / 2]] < point[0]) start = middle + 1;
        else stop = middle;
    for (Index step = -1; step <= 1; step += 2)
        for (Index k = start - (step < 0); k >= 0 && k < n_knots; k += step) {
            const double *knot = knots + 3 * sorted[k], square = squared_distance(point, knot);
            if ((knot[0] - point[0]) * (knot[0] - point[0]) > bound) break;
            if (square > bound) continue;
            Index place = n < most ? n++ : most - 1;
            for (; place && squares[place - 1] > square; place--) squares[place] = squares[place - 1], found[place] = found[place - 1];
            squares[place] = square, found[place] = sorted[k];
            if (n == most) bound = squares[most - 1];
        }
    c->n = c->anchor ? size : 0;
    for (Index k = 0; k < n; k++) {
        bool is_new = true;
        for (Index i = 0; c->anchor && i < size; i++) is_new &= c->knots[i] != found[k];
        if (is_new) put(c, c->n++, knots, found[k]);
    }
    c->anchor = point, c->radius = n < n_knots ? sqrt(bound) : INFINITY;
}

/* Make a knot neighbour i in lane l, and find its correlations with the first n neighbours. */
INLINE void set_neighbor(Regressions *r, int l, Index i, Index knot, const double *knots, Index n, Matern shape) {
    double found[MOST_NEIGHBORS] = {0};
    r->neighbors[l][i] = knot;
    for (Index j = 0; j < n; j++) found[j] = squared_distance(knots + 3 * knot, knots + 3 * r->neighbors[l][j]);
    correlate(found, (n + 3) & -4, shape);
    for (Index j = 0; j < n; j++) r->among[i > j ? i : j][i > j ? j : i][l] = found[j];
}

/* Find the weights and the variance left, by a factorisation L D Lᵀ, four rows at a time. Row n of
   `among` holds the squared distances to the point. */
INLINE void solve_regressions(Regressions *r, Index n, Matern shape) {
    ByPoint scaled[MOST_NEIGHBORS], pivots[MOST_NEIGHBORS], column[MOST_NEIGHBORS + 4], inverse;
    correlate((double *)r->among[n], n * TOGETHER, shape);
    EACH_POINT r->left[l] = 1, scaled[0][l] = 0;
    for (Index j = 0; j < n; j++) {
        SHORT for (Index k = 0; k < j; k++) EACH_POINT scaled[k][l] = r->lower[j][k][l] * pivots[k][l];
        for (Index i = j; i <= n; i += 4) {
            EACH_POINT {
                double a = r->among[i][j][l], b = r->among[i + 1][j][l], c = r->among[i + 2][j][l], d = r->among[i + 3][j][l];
                Index k = 0;
                do {
                    a -= r->lower[i][k][l] * scaled[k][l], b -= r->lower[i + 1][k][l] * scaled[k][l];
                    c -= r->lower[i + 2][k][l] * scaled[k][l], d -= r->lower[i + 3][k][l] * scaled[k][l];
                } while (++k < j);
                column[i][l] = a, column[i + 1][l] = b, column[i + 2][l] = c, column[i + 3][l] = d;
            }
        }
        EACH_POINT pivots[j][l] = column[j][l] + r->noise[j][l], inverse[l] = 1 / pivots[j][l];
        SHORT for (Index i = j + 1; i <= n; i++) EACH_POINT r->lower[i][j][l] = column[i][l] * inverse[l];
        EACH_POINT r->weights[j][l] = r->lower[n][j][l], r->left[l] -= r->lower[n][j][l] * r->lower[n][j][l] * pivots[j][l];
    }
    for (Index j = n - 1; j >= 0; j--) {
        ByPoint weight;
        EACH_POINT weight[l] = r->weights[j][l], r->left[l] -= weight[l] * weight[l] * r->noise[j][l];
        SHORT for (Index k = 0; k < j; k++) EACH_POINT r->weights[k][l] -= r->lower[j][k][l] * weight[l];
    }
}

/* Write the weights of each of m points on its n given neighbours, and the variance that is left. */
INLINE void regress_body(Regressions *r, const double *knots, const double *points, const Index *neighbors,
                         const double *noise, Index m, Index n, Matern shape, double *weights, double *left) {
    for (Index first = 0; first < m; first += TOGETHER) {
        for (int l = 0; l < TOGETHER; l++)
            for (Index i = 0, p = first + l < m ? first + l : first; i < n; i++) {
                set_neighbor(r, l, i, neighbors[p * n + i], knots, i + 1, shape);
                r->among[n][i][l] = squared_distance(points + 3 * p, knots + 3 * neighbors[p * n + i]);
                r->noise[i][l] = noise[p * n + i];
            }
        solve_regressions(r, n, shape);
        for (int l = 0; l < TOGETHER && first + l < m; l++) {
            for (Index j = 0; j < n; j++) weights[(first + l) * n + j] = r->weights[j][l];
            left[first + l] = r->left[l];
        }
    }
}
WIDEST(regress, (Regressions *r, const double *k, const double *p, const Index *sets, const double *noise, Index m, Index n,
                 Matern shape, double *weights, double *left), (r, k, p, sets, noise, m, n, shape, weights, left))

/* A field, and the sets of its neighbours: for each, how many of the first knots it is drawn from,
   and its size. `sorted` has a row of `n_knots` for each, which starts with its knots in order.
   `n` is the sum of the sizes, and `n_new`, a power of two, counts the new effects. */
typedef struct {
    const double *knots;
    const Index *sets, *sorted;
    Index n_knots, n_sets, n, n_new;
    Matern shape;
    double *totals;
} Field;

/* Bring lane l's neighbours from `first` on up to date for a point, and return the squared distance
   to the edge of that set. */
INLINE double follow_set(Regressions *r, int l, const Field *f, Index set, Index first, const double *point) {
    Candidates *c = &r->candidates[l][set];
    const Index n_knots = f->sets[2 * set], size = f->sets[2 * set + 1], *sorted = f->sorted + set * f->n_knots;
    const bool is_first = !c->anchor;
    double squares[CANDIDATES], edge;
    if (is_first) anchor_at(c, f->knots, sorted, n_knots, point, size, INFINITY);
    while (true) {
        VECTOR for (Index k = 0; k < ((c->n + 3) & -4); k++) {
            const double x = c->at[0][k] - point[0], y = c->at[1][k] - point[1], z = c->at[2][k] - point[2];
            squares[k] = x * x + y * y + z * z;
        }
        while (true) { /* Exchange the furthest neighbour for the nearest other knot, if that is nearer. */
            double furthest = squares[0];
            edge = squares[size];
            for (Index k = 1; k < size; k++) furthest = larger(squares[k], furthest);
            for (Index k = size + 1; k < c->n; k++) edge = smaller(squares[k], edge);
            if (!(furthest > edge)) break;
            Index out = 0, in = size;
            while (squares[out] != furthest) out++;
            while (squares[in] != edge) in++;
            const Index leaving = c->knots[out];
            put(c, out, f->knots, c->knots[in]), put(c, in, f->knots, leaving);
            squares[out] = edge, squares[in] = furthest;
        }
        if (c->anchor == point || sqrt(edge) + sqrt(squared_distance(point, c->anchor)) < c->radius) break;
        double bound = 0;
        for (Index k = 0; k < c->n; k++) bound = larger(squares[k], bound);
        anchor_at(c, f->knots, sorted, n_knots, point, size, bound * (1 + 1e-9));
    }
    for (Index i = 0; i < size; i++) {
        r->among[f->n][first + i][l] = squares[i];
        if (is_first || r->neighbors[l][first + i] != c->knots[i]) set_neighbor(r, l, first + i, c->knots[i], f->knots, f->n, f->shape);
    }
    return edge;
}

/* Write 2n values and columns for each of the m chosen points: the weights of its knots, and then
   those of the new effects that carry the variance left. */
INLINE void krige_body(Regressions *r, const Field *f, const double *points, const Index *chosen, Index m,
                       double *values, int32_t *columns) {
    const Index run = (m + TOGETHER - 1) / TOGETHER, n = f->n;
    for (Index step = 0; step < run; step++) {
        ByPoint edges[MOST_SETS], correlations[MOST_SETS];
        Index rows[TOGETHER];
        for (int l = 0; l < TOGETHER; l++) {
            rows[l] = chosen[l * run + step < m ? l * run + step : m - 1];
            for (Index set = 0, first = 0; set < f->n_sets; first += f->sets[2 * set++ + 1])
                correlations[set][l] = edges[set][l] = follow_set(r, l, f, set, first, points + 3 * rows[l]);
        }
        correlate((double *)correlations, f->n_sets * TOGETHER, f->shape);
        for (Index set = 0, i = 0; set < f->n_sets; set++)
            for (const Index stop = i + f->sets[2 * set + 1]; i < stop; i++) EACH_POINT {
                const double share = r->among[n][i][l] / edges[set][l], closeness = r->closeness[i][l] = larger(1 - share, 1e-30);
                r->noise[i][l] = 0.01 * (1 - correlations[set][l]) * (share / closeness) * (share / closeness) + 1e-10;
            }
        solve_regressions(r, n, f->shape);
        for (int l = 0; l < TOGETHER; l++) {
            double *out = values + 2 * n * rows[l], total = 0;
            int32_t *places = columns + 2 * n * rows[l];
            const Index *own = r->neighbors[l], mask = f->n_new - 1;
            for (Index i = 0; i < n; i++) f->totals[own[i] & mask] += r->closeness[i][l];
            for (Index i = 0; i < n; i++) total += r->closeness[i][l] * f->totals[own[i] & mask];
            const double scale = sqrt(larger(r->left[l], 0) / total);
            for (Index i = 0; i < n; i++) {
                out[i] = r->weights[i][l], out[n + i] = r->closeness[i][l] * scale, f->totals[own[i] & mask] = 0;
                places[i] = (int32_t)own[i], places[n + i] = (int32_t)(f->n_knots + (own[i] & mask));
            }
            /* Only a neighbour at no distance has a correlation of one. */
            for (Index i = 0; r->left[l] < 1e-6 && i < n; i++)
                if (r->among[n][i][l] == 1) memset(out, 0, sizeof(double) * 2 * n), out[i] = 1;
        }
    }
}
WIDEST(krige, (Regressions *r, const Field *f, const double *points, const Index *chosen, Index m, double *values,
               int32_t *columns), (r, f, points, chosen, m, values, columns))
