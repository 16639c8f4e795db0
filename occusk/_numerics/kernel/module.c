/* The kernel's entry points from Python. The callers give each array its type and order. Lengths
   and indices are checked here, so that no call can reach outside an array. The computations
   release the GIL.

   A data set is one set of records and weights for the shared designs. A member is one row of
   coefficients or predictors. `maximize` is Newton's method from each of several starting points. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "pruning.h"

#include "chain.h"
#include "draws.h"
#include "kriging.h"
#include "rows.h"
#include "variances.h"

/* The arrays of a survey, which come first in a call. Those from SIGN on have a row for each data
   set, or one for all, and those from COPIES on may be empty. */
enum { OCCUPANCY, DETECTION, EDGES, SIGN, LOG_IF_EMPTY, WEIGHTS, COPIES, SITE_OFFSET, VISIT_OFFSET, OWN };
#define SURVEY "y*y*y*y*y*y*y*y*y*"
#define SURVEY_AT(a) a, a + 1, a + 2, a + 3, a + 4, a + 5, a + 6, a + 7, a + 8

static Index count(const Py_buffer *array) { return array->len / (Index)sizeof(double); }

/* Say if an array has one row for all, or a row at this index. */
static bool reaches(const Py_buffer *array, Index index, Index width) {
    return count(array) == width || (index >= 0 && width && index < count(array) / width);
}

/* Return an array's row at this index, or its only row, or NULL if it is empty. */
static double *row(const Py_buffer *array, Index index, Index width) {
    return !array->len ? NULL : (double *)array->buf + (count(array) == width ? 0 : index * width);
}

/* Read the sizes from the arrays, and say if they agree. */
static bool measure(const Py_buffer *a, Survey *survey) {
    const Index n = a[EDGES].len / (Index)sizeof(Index) - 1, *edges = a[EDGES].buf;
    bool rising = n > 0 && edges[0] == 0;
    for (Index site = 0; site < n; site++) rising &= edges[site + 1] >= edges[site];
    if (!rising || edges[n] < 1) return false;
    *survey = (Survey){n, edges[n], count(a + OCCUPANCY) / n, count(a + DETECTION) / edges[n], edges,
                       .occupancy = a[OCCUPANCY].buf, .detection = a[DETECTION].buf};
    return survey->n_occupancy + survey->n_detection <= MOST;
}

/* Point the survey at one data set, and say if the arrays have it. */
static bool choose(const Py_buffer *a, Index dataset, Survey *survey) {
    const Index n = survey->n_sites, m = survey->n_visits, widths[] = {m, n, n, m, n, m};
    const double **rows[] = {&survey->sign,   &survey->log_if_empty, &survey->weights,
                             &survey->copies, &survey->site_offset,  &survey->visit_offset};
    for (int k = SIGN; k < OWN; k++) {
        if (!reaches(a + k, dataset, widths[k - SIGN]) && (k < COPIES || a[k].len)) return false;
        *rows[k - SIGN] = row(a + k, dataset, widths[k - SIGN]);
    }
    return true;
}

typedef enum { RAN, MISMATCH, NO_MEMORY } Status;

static PyObject *finish(Py_buffer *arrays, int n_arrays, Status status) {
    for (int k = 0; k < n_arrays; k++) PyBuffer_Release(arrays + k);
    if (status == MISMATCH) return PyErr_Format(PyExc_ValueError, "The kernel's arrays do not agree in size.");
    return status == RAN ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

#define UNLOCKED(status, call)                                                                     \
    PyThreadState *thread = PyEval_SaveThread();                                                   \
    const Status status = call;                                                                    \
    PyEval_RestoreThread(thread)

enum { DATASETS = OWN, COEFFICIENTS, VALUE, GRADIENT, INFORMATION };

static Status run_passes(const Py_buffer *a, Index first, Index last) {
    Survey survey;
    if (!measure(a, &survey) || first < 0 || first > last || last > survey.n_sites) return MISMATCH;
    const Index n = count(a + DATASETS), size = survey.n_occupancy + survey.n_detection;
    const int order = !!a[GRADIENT].len + !!a[INFORMATION].len;
    if (count(a + COEFFICIENTS) != n * size || count(a + VALUE) != n ||
        count(a + GRADIENT) != (order > VALUE_ONLY) * n * size ||
        count(a + INFORMATION) != (order > WITH_GRADIENT) * n * size * size)
        return MISMATCH;
    Tile *tile = new_tile(&survey);
    Index i = 0;
    for (Derivatives at; tile && i < n && choose(a, ((int64_t *)a[DATASETS].buf)[i], &survey); i++) {
        derivatives(&survey, first, last, row(a + COEFFICIENTS, i, size), order, tile, &at);
        *row(a + VALUE, i, 1) = at.value;
        if (order > VALUE_ONLY) memcpy(row(a + GRADIENT, i, size), at.gradient, sizeof(double) * size);
        if (order > WITH_GRADIENT) memcpy(row(a + INFORMATION, i, size * size), at.information, sizeof(double) * size * size);
    }
    const Status status = !tile ? NO_MEMORY : i < n ? MISMATCH : RAN;
    free(tile);
    return status;
}

static PyObject *evaluate_all(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[INFORMATION + 1];
    Py_ssize_t first, last;
    if (!PyArg_ParseTuple(arguments, SURVEY "y*y*w*w*w*nn", SURVEY_AT(a), a + 9, a + 10, a + 11, a + 12, a + 13, &first, &last))
        return NULL;
    UNLOCKED(status, run_passes(a, first, last));
    return finish(a, INFORMATION + 1, status);
}

static Status run_slopes(const Py_buffer *a) {
    Survey survey;
    if (!measure(a, &survey) || survey.n_occupancy || survey.n_detection) return MISMATCH;
    const Index sites = survey.n_sites, visits = survey.n_visits, n = count(a + OWN + 1) / visits;
    if (count(a + OWN) != 3 * n * sites) return MISMATCH;
    Tile *tile = new_tile(&survey);
    Index i = 0;
    for (double *out = a[OWN].buf; tile && i < n && choose(a, i, &survey); i++, out += sites)
        site_slopes(&survey, tile, out, out + n * sites, out + 2 * n * sites, row(a + OWN + 1, i, visits));
    const Status status = !tile ? NO_MEMORY : i < n ? MISMATCH : RAN;
    free(tile);
    return status;
}

static PyObject *slopes(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[OWN + 2];
    if (!PyArg_ParseTuple(arguments, SURVEY "w*w*", SURVEY_AT(a), a + 9, a + 10)) return NULL;
    UNLOCKED(status, run_slopes(a));
    return finish(a, OWN + 2, status);
}

/* The optimiser returns no gradient, so its `finite` flags take that place among the arguments. */
enum { FINITE = GRADIENT, FLAT = INFORMATION + 1, N_ITER, PRECISION, CENTER, TUNING, PRUNING };

static void store(const Py_buffer *a, Index size, Index member, const Run *run) {
    double *coefficients = row(a + COEFFICIENTS, member, size);
    for (int j = 0; j < size; j++)
        coefficients[j] = run->coefficients[j] + (run->finite ? run->step[j] : 0);
    *row(a + VALUE, member, 1) = run->at.value + (run->finite ? run->gain / 2 : 0);
    memcpy(row(a + INFORMATION, member, size * size), run->at.information, sizeof(double) * size * size);
    ((uint8_t *)a[FINITE].buf)[member] = run->finite;
    ((uint8_t *)a[FLAT].buf)[member] = run->flat;
    ((int64_t *)a[N_ITER].buf)[member] = run->n_iter;
}

/* Maximise from each start. Every `starts_per_fit` consecutive starts belong to one fit. */
static Status maximize_all(const Py_buffer *a, int starts_per_fit, double unit) {
    Survey whole;
    if (!measure(a, &whole) || whole.n_occupancy < 1 || whole.n_detection < 1) return MISMATCH;
    const Index n = count(a + DATASETS), size = whole.n_occupancy + whole.n_detection;
    const int64_t *datasets = a[DATASETS].buf;
    if (starts_per_fit < 1 || n % starts_per_fit || a[TUNING].len != sizeof(Tuning) || a[PRUNING].len != sizeof(Pruning) ||
        (a[PRECISION].len && !reaches(a + PRECISION, n - 1, size * size)) ||
        (a[CENTER].len && !reaches(a + CENTER, n - 1, size)) || count(a + COEFFICIENTS) != n * size ||
        count(a + INFORMATION) != n * size * size || count(a + VALUE) != n || count(a + N_ITER) != n ||
        a[FINITE].len != n || a[FLAT].len != n)
        return MISMATCH;
    const Index sites = whole.n_sites, visits = whole.n_visits;
    double *space = malloc(sizeof(double) * (sites * (2 + whole.n_occupancy) + visits * (2 + whole.n_detection)));
    Index *indices = malloc(sizeof(Index) * (2 * sites + 1 + visits));
    Run *runs = calloc(starts_per_fit, sizeof(Run));
    Objective objective = {.tile = new_tile(&whole), .unit = unit, .size = size, .tuning = a[TUNING].buf};
    Status status = space && indices && runs && objective.tile ? RAN : NO_MEMORY;
    for (Index first = 0; first < n && status == RAN; first += starts_per_fit) {
        if (!first || datasets[first] != datasets[first - starts_per_fit]) {
            if ((status = choose(a, datasets[first], &whole) ? RAN : MISMATCH)) break;
            objective.data = shorten(&whole, indices, space);
        }
        for (int i = 0; i < starts_per_fit; i++) {
            runs[i].precision = row(a + PRECISION, first + i, size * size);
            runs[i].center = row(a + CENTER, first + i, size);
            begin(&objective, &runs[i], row(a + COEFFICIENTS, first + i, size));
        }
        run_together(&objective, a[PRUNING].buf, runs, starts_per_fit);
        for (int i = 0; i < starts_per_fit; i++) store(a, size, first + i, &runs[i]);
    }
    free(space), free(indices), free(runs), free(objective.tile);
    return status;
}

static PyObject *maximize(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[PRUNING + 1];
    int starts_per_fit;
    double unit;
    if (!PyArg_ParseTuple(arguments, SURVEY "y*w*w*w*w*w*w*y*y*y*y*id", SURVEY_AT(a), a + 9, a + 10, a + 11, a + 12,
                          a + 13, a + 14, a + 15, a + 16, a + 17, a + 18, a + 19, &starts_per_fit, &unit))
        return NULL;
    UNLOCKED(status, maximize_all(a, starts_per_fit, unit));
    return finish(a, PRUNING + 1, status);
}

/* The arrays of a chain. Those from CODES on have a row for each member, but the first two of them may
   have one for all, and the last three none. */
enum { TABLE, STEP_EDGES, DESIGNS, CODES, SITE_WEIGHTS, PREDICTORS, BY_SITE, SLOPES, CURVATURES, VARIANCE };

static bool is_within(Index first, Index n, Index limit) { return first >= 0 && n >= 0 && first <= limit - n; }

/* Read the sizes from the arrays, and say if the chain's table keeps inside them. */
static bool measure_chain(const Py_buffer *a, Index n, Index *n_sites, Index *n_rows) {
    const Chain *chain = a[TABLE].buf;
    if (n < 1 || a[TABLE].len < (Index)sizeof(Chain) || !is_within(chain->n_states, 0, MOST_STATES) ||
        !is_within(chain->n_hidden, 1, chain->n_events) || chain->n_events > MOST_EVENTS || chain->n_steps < 1 ||
        (size_t)a[TABLE].len != sizeof(Chain) + chain->n_events * sizeof(Event))
        return false;
    *n_sites = count(a + BY_SITE) / n, *n_rows = count(a + PREDICTORS) / n;
    const Index n_edges = *n_sites * chain->n_steps, *edges = a[STEP_EDGES].buf, size = chain->n_coefficients;
    bool agree = (size_t)a[STEP_EDGES].len == (n_edges + 1) * sizeof(Index) && edges[0] == 0;
    for (Index i = 0; i < n_edges && agree; i++) agree = edges[i + 1] >= edges[i];
    for (Index k = 0; k < chain->n_events && agree; k++) {
        const Event *e = chain->events + k;
        const bool hidden = k < chain->n_hidden;
        agree = e->n_rows == e->width * (hidden ? *n_sites : edges[n_edges]) && is_within(e->first_row, e->n_rows, *n_rows) &&
                is_within(e->first, e->n_columns, size) && is_within(e->design, e->n_rows * e->n_columns, count(a + DESIGNS));
        for (Index b = 0; b < MOST_STATES && hidden; b++)
            for (Index from = 0; from <= MOST_STATES; from++)
                agree &= !e->sign[from][b] || (from == MOST_STATES ? is_active(e, 0)
                                               : chain->n_steps == 1 || (is_active(e, 1) && is_active(e, chain->n_steps - 1)));
        agree &= hidden || is_within(e->shift, 1, e->width);
    }
    return agree && reaches(a + CODES, n - 1, edges[n_edges]) && reaches(a + SITE_WEIGHTS, n - 1, *n_sites) &&
           count(a + SLOPES) == (a[SLOPES].len || a[VARIANCE].len) * n * *n_rows &&
           (!a[VARIANCE].len || (size <= MOST_SCORES && count(a + VARIANCE) == n * size * size && count(a + CURVATURES) == n * *n_rows));
}

static Status run_chains(const Py_buffer *a, Index n) {
    Index n_sites, n_rows;
    if (!measure_chain(a, n, &n_sites, &n_rows)) return MISMATCH;
    const Chain *chain = a[TABLE].buf;
    Pass *pass = malloc(sizeof(Pass) + chain->n_steps * sizeof(Step) + 3 * n_rows * sizeof(double));
    if (!pass) return NO_MEMORY;
    pass->chain = chain, pass->n_sites = n_sites, pass->n_rows = n_rows;
    pass->edges = a[STEP_EDGES].buf, pass->designs = a[DESIGNS].buf;
    pass->no = (double *)(pass->steps + chain->n_steps), pass->yes = pass->no + n_rows, pass->log_yes = pass->yes + n_rows;
    /* A state that nothing leads to keeps a score of zero. */
    for (Index s = 0; s < MOST_STATES && a[VARIANCE].len; s++) memset(pass->next[s], 0, chain->n_coefficients * sizeof(Lanes));
    for (Index i = 0; i < n; i++) {
        pass->sign = row(a + CODES, i, pass->edges[n_sites * chain->n_steps]), pass->weights = row(a + SITE_WEIGHTS, i, n_sites);
        pass->predictors = row(a + PREDICTORS, i, n_rows), pass->value = row(a + BY_SITE, i, n_sites);
        pass->slopes = row(a + SLOPES, i, n_rows), pass->curvatures = row(a + CURVATURES, i, n_rows);
        pass->variance = row(a + VARIANCE, i, chain->n_coefficients * chain->n_coefficients);
        follow_chain(pass);
    }
    free(pass);
    return RAN;
}

static PyObject *chain(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[VARIANCE + 1];
    Py_ssize_t n;
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*y*y*w*w*w*w*n", SURVEY_AT(a), a + 9, &n)) return NULL;
    UNLOCKED(status, run_chains(a, n));
    return finish(a, VARIANCE + 1, status);
}

/* The predictors, signs that repeat along them or none, and one or three arrays of results. */
static Status run_outcomes(const Py_buffer *a) {
    const Index n = count(a), width = a[1].len ? count(a + 1) : n;
    double *out = a[2].buf;
    if (!width || n % width || (count(a + 2) != n && count(a + 2) != 3 * n)) return MISMATCH;
    for (Index i = 0; i < n; i += width)
        logit_outcomes((double *)a->buf + i, row(a + 1, 0, width), width, out + i, count(a + 2) > n ? out + n + i : NULL,
                       count(a + 2) > n ? out + 2 * n + i : NULL);
    return RAN;
}

static PyObject *outcomes(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[3];
    if (!PyArg_ParseTuple(arguments, "y*y*w*", a, a + 1, a + 2)) return NULL;
    UNLOCKED(status, run_outcomes(a));
    return finish(a, 3, status);
}

/* The predictors, their variances, the parts of those that are due to detection or none, and the results. */
static Status run_intervals(const Py_buffer *a, const double *tuning) {
    const Index n = count(a);
    if (count(a + 1) != n || (a[2].len && count(a + 2) != n) || count(a + 3) != 4 * n) return MISMATCH;
    logit_intervals(a[0].buf, a[1].buf, row(a + 2, 0, n), n, a[3].buf, tuning);
    return RAN;
}

static PyObject *intervals(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[4];
    double tuning[3];
    if (!PyArg_ParseTuple(arguments, "y*y*y*w*ddd", a, a + 1, a + 2, a + 3, tuning, tuning + 1, tuning + 2)) return NULL;
    UNLOCKED(status, run_intervals(a, tuning));
    return finish(a, 4, status);
}

static Status run_summaries(const Py_buffer *a, double tail, double z) {
    const Index n_rows = count(a + 1) / 4, n = n_rows ? count(a) / n_rows : 2;
    if (n < 2 || !(tail >= 0 && tail <= 0.5)) return MISMATCH;
    double *space = malloc(sizeof(double) * (n + 1));
    if (!space) return NO_MEMORY;
    for (Index i = 0; i < n_rows; i++) summarise(row(a, i, n), n, tail, z, space, row(a + 1, i, 4));
    free(space);
    return RAN;
}

static PyObject *describe(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[2];
    double tail, z;
    if (!PyArg_ParseTuple(arguments, "y*w*dd", a, a + 1, &tail, &z)) return NULL;
    UNLOCKED(status, run_summaries(a, tail, z));
    return finish(a, 2, status);
}

static PyObject *substitute(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[3];
    int transposed;
    if (!PyArg_ParseTuple(arguments, "y*y*w*p", a, a + 1, a + 2, &transposed)) return NULL;
    const Index n = count(a + 2), width = n ? count(a + 1) / n : 0;
    const bool fits = (size_t)a[0].len == n * width * sizeof(Index);
    UNLOCKED(status, fits && substitute_rows(a[0].buf, a[1].buf, a[2].buf, n, width, transposed) ? RAN : MISMATCH);
    return finish(a, 3, status);
}

static PyObject *move_blocks(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[3];
    Py_ssize_t size;
    int taking;
    if (!PyArg_ParseTuple(arguments, "w*w*y*np", a, a + 1, a + 2, &size, &taking)) return NULL;
    const Index order = (Index)sqrt((double)count(a)), n = size > 0 ? a[2].len / (Index)sizeof(Index) / size : 0;
    const bool fits = count(a) == order * order && count(a + 1) == n * size * size;
    UNLOCKED(status, fits && move_blocks_of(a[0].buf, order, a[1].buf, a[2].buf, n, size, taking) ? RAN : MISMATCH);
    return finish(a, 3, status);
}

static Index count_indices(const Py_buffer *array) { return array->len / (Index)sizeof(Index); }

/* Say if every index is at least `least` and below `stop`. */
static bool within(const Py_buffer *array, Index least, Index stop) {
    bool all = true;
    for (const Index *i = array->buf, *end = i + count_indices(array); i < end; i++) all &= (*i >= least) & (*i < stop);
    return all;
}

/* Return zeroed memory that starts at a multiple of 64 bytes, inside a block that must be freed. */
static void *aligned(size_t size, void **block) {
    char *start = *block = calloc(1, size + 64);
    return start ? start + (64 - (uintptr_t)start % 64) : NULL;
}

static Status run_regressions(const Py_buffer *a, Matern shape) {
    const Index m = count(a + 1) / 3, n = m ? count_indices(a + 2) / m : 1;
    if (n < 1 || n > MOST_NEIGHBORS || count(a + 3) != m * n || count(a + 4) != m * n || count(a + 5) != m ||
        !within(a + 2, 0, count(a) / 3))
        return MISMATCH;
    void *block;
    Regressions *r = aligned(sizeof *r, &block);
    if (r) regress(r, a[0].buf, a[1].buf, a[2].buf, a[3].buf, m, n, shape, a[4].buf, a[5].buf);
    free(block);
    return r ? RAN : NO_MEMORY;
}

static PyObject *regressions(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[6];
    Matern s;
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*w*w*dddd", a, a + 1, a + 2, a + 3, a + 4, a + 5, &s.rate, &s.linear, &s.quadratic, &s.nugget))
        return NULL;
    UNLOCKED(status, run_regressions(a, s));
    return finish(a, 6, status);
}

static Status run_kriging(const Py_buffer *a, Index n_new, Matern shape) {
    Field f = {a[0].buf, a[1].buf, a[6].buf, count(a) / 3, count_indices(a + 1) / 2, 0, n_new, shape, NULL};
    bool fits = f.n_sets > 0 && f.n_sets <= MOST_SETS && n_new > 0 && within(a + 1, 1, f.n_knots + 1);
    for (Index set = 0; fits && set < f.n_sets; set++) fits = f.sets[2 * set + 1] < f.sets[2 * set], f.n += f.sets[2 * set + 1];
    const Index m = count(a + 2) / 3;
    if (!fits || f.n > MOST_NEIGHBORS || !within(a + 3, 0, m) || count(a + 4) != 2 * f.n * m || 2 * a[5].len != a[4].len)
        return MISMATCH;
    fits = count_indices(a + 6) == f.n_sets * f.n_knots && within(a + 6, 0, f.n_knots);
    /* The search needs finite distances. */
    for (Index i = 0; i < count(a); i++) fits &= fabs(f.knots[i]) < 1e150;
    for (const Index *i = a[3].buf, *end = i + count_indices(a + 3); i < end; i++)
        fits &= squared_distance((double *)a[2].buf + 3 * *i, f.knots) < 1e304;
    if (!fits) return MISMATCH;
    void *block;
    Regressions *r = aligned(sizeof *r + sizeof(double) * n_new, &block);
    if (r) f.totals = (double *)(r + 1), krige(r, &f, a[2].buf, a[3].buf, count_indices(a + 3), a[4].buf, a[5].buf);
    free(block);
    return r ? RAN : NO_MEMORY;
}

static PyObject *kriging(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[7];
    Py_ssize_t n_new;
    Matern s;
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*w*w*y*ndddd", a, a + 1, a + 2, a + 3, a + 4, a + 5, a + 6, &n_new, &s.rate, &s.linear, &s.quadratic, &s.nugget))
        return NULL;
    UNLOCKED(status, run_kriging(a, n_new, s));
    return finish(a, 7, status);
}

/* Say if a row of a sparse matrix, given as three arrays, has at most `most` entries in range. */
static bool is_sound(const Py_buffer *a, Index row, Index most, Index n_columns) {
    const int32_t *edges = a[0].buf, *columns = a[1].buf;
    if (row < 0 || (row + 2) * 4 > a[0].len || 2 * a[1].len != a[2].len) return false;
    const Index start = edges[row], stop = edges[row + 1];
    if (start < 0 || stop < start || stop - start > most || stop > count(a + 2)) return false;
    const int32_t last = n_columns < INT32_MAX ? (int32_t)n_columns - 1 : INT32_MAX;
    int32_t signs = 0;
    for (Index e = start; e < stop; e++) signs |= columns[e] | (int32_t)((uint32_t)last - (uint32_t)columns[e]);
    return signs >= 0;
}

enum { Z, OTHER = 3, NARROW = 6, WIDE, SLOTS, CHOSEN, SHIFTS, VARIANCES };

static Status run_variances(const Py_buffer *a, Index n_other) {
    const Index n_effects = a[SLOTS].len / 4, n = count_indices(a + CHOSEN), *chosen = a[CHOSEN].buf;
    const Index n_narrow = n_effects ? count(a + NARROW) / n_effects : 0;
    bool fits = n_effects && n_other >= 0 && n_narrow % 4 == 0 && count(a + SHIFTS) == n_narrow * count(a + VARIANCES) &&
                within(a + CHOSEN, 0, count(a + VARIANCES));
    for (Index i = 0; fits && i < n_effects; i++) fits = is_sound(a + OTHER, i, n_other, n_other) && ((int32_t *)a[SLOTS].buf)[i] <= 0;
    if (!fits) return MISMATCH;
    Roots *r = malloc(sizeof *r);
    Sum *sums = calloc(n_other + 1, sizeof(Sum));
    Index done = 0;
    if (r && sums) {
        r->narrow = a[NARROW].buf, r->wide = a[WIDE].buf, r->n_narrow = n_narrow, r->n_wide = count(a + WIDE) / n_effects;
        r->n_held = 0, r->other = (Sparse){a[OTHER].buf, a[OTHER + 1].buf, a[OTHER + 2].buf}, r->slots = a[SLOTS].buf, r->sums = sums;
        for (; done < n && is_sound(a + Z, chosen[done], HELD, n_effects); done++)
            variances(r, (Sparse){a[Z].buf, a[Z + 1].buf, a[Z + 2].buf}, chosen + done, 1, a[SHIFTS].buf, a[VARIANCES].buf);
    }
    const Status status = !(r && sums) ? NO_MEMORY : done < n ? MISMATCH : RAN;
    free(r), free(sums);
    return status;
}

static PyObject *row_variances(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer a[VARIANCES + 1];
    Py_ssize_t n_other;
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*y*y*y*y*w*y*y*w*n", SURVEY_AT(a), a + 9, a + 10, a + 11, &n_other)) return NULL;
    UNLOCKED(status, run_variances(a, n_other));
    return finish(a, VARIANCES + 1, status);
}

static PyObject *has_avx2(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments)) {
    return PyBool_FromLong(HAS_AVX2);
}

static PyMethodDef methods[] = {
    {"evaluate", evaluate_all, METH_VARARGS, "Write the likelihood and any derivatives."},
    {"slopes", slopes, METH_VARARGS, "Write each site's likelihood, and its slopes in the predictors."},
    {"maximize", maximize, METH_VARARGS, "Maximise from each row of the coefficients, in place."},
    {"chain", chain, METH_VARARGS, "Write each site's likelihood under a hidden chain, and any derivatives."},
    {"outcomes", outcomes, METH_VARARGS, "Write the log-probabilities of logit events, and any derivatives."},
    {"intervals", intervals, METH_VARARGS, "Write the intervals of probabilities, from logits and their variances."},
    {"describe", describe, METH_VARARGS, "Summarise the probabilities of rows of logits."},
    {"substitute", substitute, METH_VARARGS, "Solve with I - W or its transpose, in place."},
    {"move_blocks", move_blocks, METH_VARARGS, "Add blocks to a lower triangle, or take them from it."},
    {"regressions", regressions, METH_VARARGS, "Write each point's kriging weights and variance."},
    {"kriging", kriging, METH_VARARGS, "Write the chosen points' rows of a field's loadings."},
    {"variances", row_variances, METH_VARARGS, "Write the variances of the chosen weighted sums of effects."},
    {"has_avx2", has_avx2, METH_NOARGS, "Say whether the wider instructions are in use."},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_methods = methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
