/* Multi-start optimisation: the runs of one fit advance together, and redundant ones are stopped
   early. It follows ../optimize/pruning.py. A `Run` is the search from one start. */

#include "newton.h"

/* When to stop a run, in the order of `_PRUNING` in ../optimize/compiled.py. `largest_deficit` is how
   far its objective may be below the first run's, at each iteration. */
typedef struct {
    double largest_penalty, same_maximum, largest_deficit[12];
} Pruning;

/* The latest estimate of the local maximum that the first run is approaching. */
typedef struct {
    double top, coefficients[MOST], information[MOST * MOST];
} Peak;

/* Say whether a run is near a local maximum. */
static bool is_closing(const Objective *objective, const Run *run) {
    return run->definite && run->gain < objective->unit;
}

static void note_peak(const Run *first, Index size, Peak *peak) {
    peak->top = first->at.value;
    for (Index j = 0; j < size; j++)
        peak->coefficients[j] = first->coefficients[j] + first->step[j];
    memcpy(peak->information, first->at.information, sizeof(double) * size * size);
}

/* Say whether a run is far below the first, starts with too large a penalty, or nears the same
   maximum. */
static bool is_same_or_hopeless(const Objective *objective, const Pruning *pruning,
                                const Peak *peak, const Run *other) {
    const Index size = objective->size, last = sizeof pruning->largest_deficit / sizeof(double) - 1;
    const bool closing = is_closing(objective, other);
    const double fall = (peak->top - other->at.value) / objective->unit;
    if (fall > pruning->largest_deficit[closing || other->n_iter > last ? last : other->n_iter - 1])
        return true;
    const double log_likelihood = other->at.value + other->cost;
    if (other->n_iter == 1 && other->cost > -pruning->largest_penalty * log_likelihood) return true;
    if (!(closing && fall >= 0)) return false;
    double offset[MOST], distance = 0;
    for (Index j = 0; j < size; j++)
        offset[j] = other->coefficients[j] + other->step[j] - peak->coefficients[j];
    for (Index j = 0; j < size; j++)
        distance += offset[j] * dot(peak->information + j * size, offset, size);
    return distance < pruning->same_maximum * objective->unit;
}

/* Iterate until every run has ended. Each must have been initialised by `begin`. */
static void run_together(const Objective *objective, const Pruning *pruning, Run *runs, int n) {
    Peak peak;
    peak.top = -INFINITY;
    for (int going = n; going;)
        for (Run *run = runs; run < runs + n; run++) {
            if (run->done) continue;
            plan(objective, run);
            if (run > runs)
                run->done |= is_same_or_hopeless(objective, pruning, &peak, run);
            else if (is_closing(objective, run))
                note_peak(run, objective->size, &peak);
            if (run->done)
                going--;
            else
                advance(objective, run);
        }
}
